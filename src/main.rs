fn main() -> std::process::ExitCode {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    tune_allocator();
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
