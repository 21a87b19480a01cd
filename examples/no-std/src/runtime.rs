//! What `std` would supply: an entry point, output and a panic handler. The C library stands in
//! for a device's start-up code, and gives `memcpy` and its kin.

use core::ffi::{c_char, c_int, c_void};
use core::fmt::{self, Write};
use core::panic::PanicInfo;

#[link(name = "c")]
unsafe extern "C" {
    fn write(descriptor: c_int, bytes: *const c_void, count: usize) -> isize;
    safe fn abort() -> !;
}

struct Output(c_int);

const STDOUT: c_int = 1;
const STDERR: c_int = 2;

impl Write for Output {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let mut rest = text.as_bytes();
        while !rest.is_empty() {
            // SAFETY: `write` reads `count` bytes from the pointer, and both come from one slice.
            let written = unsafe { write(self.0, rest.as_ptr().cast(), rest.len()) };
            rest = &rest[usize::try_from(written).map_err(|_| fmt::Error)?..];
        }
        Ok(())
    }
}

// SAFETY: under `no_main`, nothing else defines this symbol.
#[unsafe(no_mangle)]
extern "C" fn main(_count: c_int, _arguments: *const *const c_char) -> c_int {
    match crate::check() {
        Ok(keys) => {
            let report = writeln!(Output(STDOUT), "checked gets, a seek and a scan of {keys} keys");
            report.is_err().into()
        }
        Err(error) => {
            let _ = writeln!(Output(STDERR), "{error}");
            1
        }
    }
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    let _ = writeln!(Output(STDERR), "{info}");
    abort()
}

/// The shipped `core` was built to unwind, and so names this. Nothing calls it: panics abort.
// SAFETY: only `std` defines this symbol.
#[unsafe(no_mangle)]
extern "C" fn rust_eh_personality() {}
