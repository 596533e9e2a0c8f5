//! A false clock for another process, by libfaketime.

/// The environment that gives a process this time: `+2d`, or `@2026-03-01 08:00:00` in UTC. The
/// clock runs on from there.
pub fn faked(time: &str) -> Vec<(&'static str, String)> {
    let library = std::fs::read_dir("/usr/lib")
        .unwrap()
        .flatten()
        .map(|entry| entry.path().join("faketime/libfaketimeMT.so.1"))
        .find(|path| path.exists())
        .expect("libfaketime is missing; scripts/test installs it");
    vec![
        // With libc's allocator, since Redis's own reads the clock while libfaketime is starting.
        ("LD_PRELOAD", format!("{} libc.so.6", library.display())),
        ("FAKETIME", time.into()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ("TZ", "UTC".into()),
    ]
}
