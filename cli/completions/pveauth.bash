# bash completion for pveauth

_pveauth() {
    local line=${COMP_LINE:0:COMP_POINT} words candidate
    read -ra words <<<"$line"
    [[ $line == *[[:space:]] ]] && words+=('')
    # Bash replaces only what follows the last word break, such as the colon in a name.
    local kept=${words[-1]%"$2"}
    COMPREPLY=()
    while IFS= read -r candidate; do
        printf -v candidate %q "${candidate#"$kept"}"
        COMPREPLY+=("${candidate//\\,/,}")
    done < <("$1" complete -- "${words[@]:1}" 2>/dev/null)
}

complete -o default -F _pveauth pveauth
