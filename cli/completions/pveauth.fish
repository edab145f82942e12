# fish completion for pveauth

function __pveauth_candidates
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    $words[1] complete -- $words[2..] "$current" 2>/dev/null
end

complete -c pveauth -f -a '(__pveauth_candidates)'
