fn main() {
    // `nodelete` keeps the library mapped for threads that outlive a `dlclose`.
    for argument in ["-soname,libpveauth.so.1", "-z,nodelete", "--exclude-libs,ALL"] {
        println!("cargo::rustc-cdylib-link-arg=-Wl,{argument}");
    }
}
