//! Running other programs, which every replica and every replay does again.
//!
//! libc builds these functions on one another without passing through a hook, so each needs its own. None may allocate,
//! since `exec` is called after `fork` and `vfork`.

use super::hooks;
use crate::effects;
use libc::{FILE, c_char, c_int, c_void, pid_t};
use std::ffi::CStr;

type Text = *const c_char;
type List = *const Text;

const SHELLS: [&[u8]; 3] = [b"sh", b"bash", b"dash"];

mod next {
    use super::*;
    crate::real::real! {
        fn system(command: Text) -> c_int;
        fn popen(command: Text, mode: Text) -> *mut FILE;
        fn posix_spawn(pid: *mut pid_t, path: Text, actions: *const c_void, how: *const c_void, words: List, variables: List) -> c_int;
        fn posix_spawnp(pid: *mut pid_t, path: Text, actions: *const c_void, how: *const c_void, words: List, variables: List) -> c_int;
        fn execv(path: Text, words: List) -> c_int;
        fn execvp(path: Text, words: List) -> c_int;
        fn execve(path: Text, words: List, variables: List) -> c_int;
        fn execvpe(path: Text, words: List, variables: List) -> c_int;
        fn fexecve(fd: c_int, words: List, variables: List) -> c_int;
        fn execveat(folder: c_int, path: Text, words: List, variables: List, flags: c_int) -> c_int;
    }
}

pub fn resolve_all() {
    next::resolve_all();
    #[cfg(target_arch = "x86_64")]
    variadic::resolve_all();
}

unsafe fn bytes<'a>(text: Text) -> Option<&'a [u8]> {
    // SAFETY: the caller passes null or a C string.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes())
}

/// Reads no further than it is asked to, and not past the null that ends the list.
unsafe fn each_of<'a>(words: List) -> impl Iterator<Item = &'a [u8]> {
    // SAFETY: the caller's list is null, or has C strings up to a null.
    (0..).map_while(move |index| unsafe { (!words.is_null()).then(|| bytes(*words.add(index)))? })
}

fn note_command(command: Option<&[u8]>) {
    let mut words = command.unwrap_or_default().split(u8::is_ascii_whitespace);
    words.find(|word| !word.is_empty()).into_iter().for_each(effects::ran);
}

/// A shell's command is named as `system` would have it.
unsafe fn note_program(path: Text, words: List) {
    // SAFETY: the caller passes what `execv` asks for.
    let (path, mut words) = unsafe { (bytes(path).unwrap_or_default(), each_of(words)) };
    let is_shell = path.rsplit(|byte| *byte == b'/').next().is_some_and(|name| SHELLS.contains(&name));
    if is_shell && words.nth(1) == Some(b"-c") { note_command(words.next()) } else { effects::ran(path) }
}

/// `exec` does not return to say that it has worked, and a program may search `PATH` by trying it in every folder.
unsafe fn before_exec(path: Text, words: List) {
    // SAFETY: the caller passes what `execv` asks for.
    unsafe {
        if bytes(path).is_some_and(|name| !name.contains(&b'/') || libc::access(path, libc::X_OK) == 0) {
            note_program(path, words);
        }
    }
}

/// For a program that is given by a descriptor, and so is named by its first word.
unsafe fn before_exec_at(words: List) {
    if !words.is_null() {
        // SAFETY: the caller's list has C strings up to a null.
        unsafe { note_program(*words, words) };
    }
}

unsafe fn spawned(error: c_int, path: Text, words: List) -> c_int {
    if error == 0 {
        // SAFETY: the caller passes what `execv` asks for.
        unsafe { note_program(path, words) };
    }
    error
}

hooks! {
    fn system(command: Text) -> c_int {
        note_command(bytes(command));
        next::system(command)
    }

    fn popen(command: Text, mode: Text) -> *mut FILE {
        note_command(bytes(command));
        next::popen(command, mode)
    }

    fn posix_spawn(pid: *mut pid_t, path: Text, actions: *const c_void, how: *const c_void, words: List, variables: List) -> c_int {
        spawned(next::posix_spawn(pid, path, actions, how, words, variables), path, words)
    }

    fn posix_spawnp(pid: *mut pid_t, path: Text, actions: *const c_void, how: *const c_void, words: List, variables: List) -> c_int {
        spawned(next::posix_spawnp(pid, path, actions, how, words, variables), path, words)
    }

    fn execv(path: Text, words: List) -> c_int {
        before_exec(path, words);
        next::execv(path, words)
    }

    fn execvp(path: Text, words: List) -> c_int {
        before_exec(path, words);
        next::execvp(path, words)
    }

    fn execve(path: Text, words: List, variables: List) -> c_int {
        before_exec(path, words);
        next::execve(path, words, variables)
    }

    fn execvpe(path: Text, words: List, variables: List) -> c_int {
        before_exec(path, words);
        next::execvpe(path, words, variables)
    }

    fn fexecve(fd: c_int, words: List, variables: List) -> c_int {
        before_exec_at(words);
        next::fexecve(fd, words, variables)
    }

    fn execveat(folder: c_int, path: Text, words: List, variables: List, flags: c_int) -> c_int {
        before_exec_at(words);
        next::execveat(folder, path, words, variables, flags)
    }
}

/// `execl` and its kin take any number of arguments, which Rust cannot pass on. So each hook saves the registers that
/// hold the first ones, looks at those, and jumps to libc's function with the stack as it was.
#[cfg(target_arch = "x86_64")]
mod variadic {
    use super::*;
    use crate::real::Symbol;

    /// Returns where to jump. Whatever follows a null among the three words is not looked at.
    unsafe extern "C" fn before(path: Text, first: Text, second: Text, third: Text, next: &Symbol) -> *mut c_void {
        // SAFETY: the program passes a path, and C strings up to a null.
        unsafe { before_exec(path, [first, second, third, std::ptr::null()].as_ptr()) };
        if next.known().is_null() { next.resolve() } else { next.known() }
    }

    macro_rules! trampolines {
        ($($name:ident: $next:ident),*) => {
            $(
                static $next: Symbol = Symbol::new(concat!(stringify!($name), "\0"));

                // SAFETY: it restores every register that may hold an argument, and seven pushes align the stack.
                #[unsafe(naked)]
                #[unsafe(no_mangle)]
                unsafe extern "C" fn $name() {
                    std::arch::naked_asm!(
                        "push rdi; push rsi; push rdx; push rcx; push r8; push r9; push rax",
                        "lea r8, [rip + {next}]",
                        "call {before}",
                        "mov r11, rax",
                        "pop rax; pop r9; pop r8; pop rcx; pop rdx; pop rsi; pop rdi",
                        "jmp r11",
                        next = sym $next,
                        before = sym before,
                    )
                }
            )*

            pub fn resolve_all() {
                $($next.resolve();)*
            }
        };
    }

    trampolines!(execl: EXECL, execlp: EXECLP, execle: EXECLE);
}
