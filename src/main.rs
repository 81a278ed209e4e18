fn main() -> std::process::ExitCode {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    tune_allocator();
    #[cfg(all(target_os = "linux", target_env = "gnu", target_feature = "crt-static"))]
    use_built_in_name_services();
    plugmirror::run()
}

/// Makes glibc reuse and give back the memory that has been freed.
///
/// By default each thread gets a heap that stays as large as it has ever been, and buffers of up to
/// 32 MiB come from those heaps. Large lists are handled on any thread, so the process would grow
/// to several times what it uses.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "no safe function reaches these settings")]
fn tune_allocator() {
    let settings = [
        (libc::M_ARENA_MAX, 1),
        (libc::M_MMAP_THRESHOLD, 1 << 20),
        (libc::M_TRIM_THRESHOLD, 4 << 20),
    ];
    for (setting, value) in settings {
        // SAFETY: `mallopt` takes only integers, and no other thread has started yet.
        unsafe { libc::mallopt(setting, value) };
    }
}

/// Makes a static glibc look names up only in the files of `/etc` and in DNS.
///
/// For any other service in `nsswitch.conf` it would load a library of the machine, which was built
/// for another glibc and can crash the process.
#[cfg(all(target_os = "linux", target_env = "gnu", target_feature = "crt-static"))]
#[expect(unsafe_code, reason = "no safe function reaches this setting")]
fn use_built_in_name_services() {
    use std::ffi::{c_char, c_int};
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
    }
    for (database, services) in [(c"hosts", c"files dns"), (c"passwd", c"files")] {
        // SAFETY: both strings end in NUL and are static, and no other thread has started yet.
        unsafe { __nss_configure_lookup(database.as_ptr(), services.as_ptr()) };
    }
}
