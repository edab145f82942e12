fn main() {
    // glibc finds the module by this name, and `nodelete` keeps it mapped for threads that outlive a `dlclose`.
    for argument in ["-soname,libnss_pve.so.2", "-z,nodelete", "--exclude-libs,ALL"] {
        println!("cargo::rustc-cdylib-link-arg=-Wl,{argument}");
    }
}
