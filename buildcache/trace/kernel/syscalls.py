"""Classes each system call as harmless, watched or refused, and builds the seccomp filter from that.

Only a harmless call passes unseen. Any other, even one that is newer than these lists, comes to the tracer.
"""

import struct

from buildcache.trace.kernel import numbers

# These act on the process itself, or on descriptors whose opening was seen.
HARMLESS = """
    accept accept4 alarm arch_prctl brk cachestat capget capset clock_getres clock_gettime clock_nanosleep
    clone clone3 close close_range copy_file_range dup dup2 dup3 epoll_create epoll_create1 epoll_ctl
    epoll_pwait epoll_pwait2 epoll_wait eventfd eventfd2 exit exit_group fadvise64 fallocate fanotify_init
    fchdir fcntl fdatasync flock fork fstat fstatfs fsync futex futex_requeue futex_wait futex_waitv
    futex_wake get_mempolicy get_robust_list get_thread_area getcpu getcwd getegid geteuid getgid getgroups
    getitimer getpeername getpgid getpgrp getpid getppid getpriority getrandom getresgid getresuid getrlimit
    getrusage getsid getsockname getsockopt gettid gettimeofday getuid inotify_init inotify_init1
    inotify_rm_watch io_cancel io_destroy io_getevents io_pgetevents io_setup io_submit ioctl ioprio_get
    ioprio_set kcmp landlock_add_rule landlock_create_ruleset landlock_restrict_self lseek lsm_get_self_attr
    lsm_list_modules lsm_set_self_attr madvise map_shadow_stack mbind membarrier memfd_create memfd_secret
    migrate_pages mincore mlock mlock2 mlockall mmap modify_ldt move_pages mprotect mq_getsetattr mq_notify
    mq_timedreceive mq_timedsend mremap mseal msgctl msgrcv msgsnd msync munlock munlockall munmap nanosleep
    pause personality pidfd_open pipe pipe2 pkey_alloc pkey_free pkey_mprotect poll ppoll prctl pread64
    preadv preadv2 prlimit64 process_vm_readv pselect6 pwrite64 pwritev pwritev2 read readahead readv
    recvfrom recvmmsg recvmsg remap_file_pages restart_syscall rseq rt_sigpending rt_sigprocmask
    rt_sigreturn rt_sigsuspend rt_sigtimedwait sched_get_priority_max sched_get_priority_min
    sched_getaffinity sched_getattr sched_getparam sched_getscheduler sched_rr_get_interval
    sched_setaffinity sched_setattr sched_setparam sched_setscheduler sched_yield seccomp select semctl
    semop semtimedop sendfile set_mempolicy set_mempolicy_home_node set_robust_list set_thread_area
    set_tid_address setfsgid setfsuid setgid setgroups setitimer setpgid setpriority setregid setresgid
    setresuid setreuid setrlimit setsid setsockopt setuid shmat shmctl shmdt shutdown sigaltstack signalfd
    signalfd4 socketpair splice sync sync_file_range syncfs sysinfo tee time timer_create timer_delete
    timer_getoverrun timer_gettime timer_settime timerfd_create timerfd_gettime timerfd_settime times umask
    uname unshare uprobe uretprobe userfaultfd vfork vmsplice wait4 waitid write writev
"""
WATCHED = """
    access bind chdir chmod chown connect creat execve execveat faccessat faccessat2 fanotify_mark fchmod
    fchmodat fchmodat2 fchown fchownat fgetxattr flistxattr fremovexattr fsetxattr ftruncate futimesat
    getdents getdents64 getxattr getxattrat inotify_add_watch kill lchown lgetxattr link linkat listen
    listxattr listxattrat llistxattr lremovexattr lsetxattr lstat mkdir mkdirat mknod mknodat msgget
    name_to_handle_at newfstatat open openat openat2 pidfd_send_signal ptrace readlink readlinkat
    removexattr removexattrat rename renameat renameat2 rmdir rt_sigaction rt_sigqueueinfo rt_tgsigqueueinfo
    semget sendmmsg sendmsg sendto setxattr setxattrat shmget socket stat statfs statx symlink symlinkat
    tgkill tkill truncate unlink unlinkat utime utimensat utimes
"""
# Any other call works too, but the run is not stored: it may reach beyond files, or change what a path means.

AT_EMPTY_PATH = 0x1000
# These flags mark the `sendmsg` that hands us the seccomp listener. It must pass unwatched, since nobody
# listens yet. No real call would combine them: MSG_NOSIGNAL, MSG_CONFIRM, MSG_EOR and MSG_DONTROUTE.
HANDING_OVER = 0x4884

_LOAD, _IF_EQUAL, _IF_AT_LEAST, _RETURN = 0x20, 0x15, 0x35, 0x06
_ALLOW, _NOTIFY, _ENOSYS = 0x7FFF0000, 0x7FC00000, 0x00050000 | 38
_NUMBER, _ARCHITECTURE, _ARGUMENTS = 0, 4, 16  # Offsets in `struct seccomp_data`.
# Calls that are harmless with this (argument index, value): a null handler, a null address, HANDING_OVER.
_HARMLESS_IF = {"rt_sigaction": (1, 0), "sendto": (4, 0), "sendmsg": (2, HANDING_OVER)}
MACHINES = {"x86_64": (0xC000003E, numbers.X86_64), "aarch64": (0xC00000B7, numbers.AARCH64)}

_step = struct.Struct("=HBBI").pack  # A BPF instruction: opcode, jump if true, jump if false, operand.


class Table:
    """The system call numbers of one kind of machine. `architecture` is its `AUDIT_ARCH_` constant."""

    def __init__(self, machine: str) -> None:
        self.architecture, own = MACHINES[machine]
        self.numbers = numbers.parse(own + numbers.EVERYWHERE)
        self.names = {number: name for name, number in self.numbers.items()}

    def filter(self) -> bytes:
        """Return the seccomp filter, in classic BPF, which sends all but harmless calls to the tracer."""
        notify, allow = _step(_RETURN, 0, 0, _NOTIFY), _step(_RETURN, 0, 0, _ALLOW)
        steps = [_step(_LOAD, 0, 0, _ARCHITECTURE), _step(_IF_EQUAL, 1, 0, self.architecture), notify]
        # io_uring would hide calls. Told that there is none, programs use the ordinary ones.
        steps += [_step(_LOAD, 0, 0, _NUMBER), _step(_IF_EQUAL, 0, 1, self.numbers["io_uring_setup"])]
        steps += [_step(_RETURN, 0, 0, _ENOSYS)]
        for name, (argument, value) in _HARMLESS_IF.items():
            low = _ARGUMENTS + 8 * argument
            steps += [_step(_IF_EQUAL, 0, 6, self.numbers[name])]
            steps += [_step(_LOAD, 0, 0, low), _step(_IF_EQUAL, 0, 3, value)]
            steps += [_step(_LOAD, 0, 0, low + 4), _step(_IF_EQUAL, 0, 1, 0), allow, notify]
        harmless = {self.numbers[name] for name in HARMLESS.split() if name in self.numbers}
        for number in range(1, max(harmless) + 2):  # Emit one test for each range of numbers treated alike.
            if (number in harmless) != (number - 1 in harmless):
                steps += [_step(_IF_AT_LEAST, 1, 0, number), notify if number in harmless else allow]
        return b"".join([*steps, notify])
