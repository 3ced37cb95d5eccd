"""No system call goes unseen by oversight."""

import os

import pytest

from buildcache.trace.kernel import launch, syscalls
from buildcache.trace.kernel.tracer import Tracer
from tests.support import need_programs, sh
from tests.trace.tracing import compiled, python, trace

HEADERS = {"x86_64": "asm/unistd_64.h", "aarch64": "asm-generic/unistd.h"}
WANTED = ("RENAMEAT", "NEW_STAT", "SET_GET_RLIMIT", "TIME32_SYSCALLS", "SYS_CLONE3", "MEMFD_SECRET")
# These reach beyond files, or change what a path means. They still work, but the run is not stored.
REFUSED = """
    _sysctl acct add_key adjtimex afs_syscall bpf chroot clock_adjtime clock_settime create_module
    delete_module epoll_ctl_old epoll_wait_old file_getattr file_setattr finit_module fsconfig fsmount
    fsopen fspick get_kernel_syms getpmsg init_module io_uring_enter io_uring_register io_uring_setup ioperm
    iopl kexec_file_load kexec_load keyctl listmount lookup_dcookie mount mount_setattr move_mount mq_open
    mq_unlink nfsservctl open_by_handle_at open_tree open_tree_attr perf_event_open pidfd_getfd pivot_root
    process_madvise process_mrelease process_vm_writev putpmsg query_module quotactl quotactl_fd reboot
    request_key security setdomainname sethostname setns settimeofday statmount swapoff swapon sysfs syslog
    tuxcall umount2 uselib ustat vhangup vserver
"""


@pytest.mark.parametrize("machine", HEADERS)
def test_each_call_in_the_kernels_headers_has_its_number(machine):
    need_programs("gcc")
    if machine == "x86_64" != os.uname().machine:
        pytest.skip("its header is only on such a machine")
    source = "".join(f"#define __ARCH_WANT_{each}\n" for each in WANTED) + f"#include <{HEADERS[machine]}>\n"
    macros = [line.split()[1] for line in sh("gcc -E -dM -", input=source).stdout.splitlines()]
    names = [macro[5:] for macro in macros if macro.startswith("__NR_")]
    names = [name for name in names if name not in ("syscalls", "arch_specific_syscall")]
    numbers = sh("gcc -E -P -", input=source + " ".join(f"__NR_{name}" for name in names)).stdout.split()
    kernels = dict(zip(names, map(int, numbers), strict=True))
    assert len(kernels) > 280 and kernels.items() <= syscalls.Table(machine).numbers.items()


def test_each_call_is_in_one_list_and_each_watched_one_has_a_handler():
    listed = (syscalls.HARMLESS + syscalls.WATCHED + REFUSED).split()
    assert sorted(listed) == sorted({name for machine in HEADERS for name in syscalls.Table(machine).numbers})
    tracer = Tracer(syscalls.Table("x86_64"), "/", [])
    assert {*tracer.handlers, *tracer.signals.handlers} == set(syscalls.WATCHED.split())


def verdict_of(program, architecture, number, argument):
    """Run the filter as the kernel would, with each argument the same."""
    steps, words = list(syscalls._step.__self__.iter_unpack(program)), [number, architecture, 0, 0]
    words += [argument, 0] * 6
    place = value = 0
    while (step := steps[place])[0] != 0x06:
        code, if_so, if_not, operand = step
        value = words[operand // 4] if code == 0x20 else value
        holds = value == operand if code == 0x15 else value >= operand
        place += 1 + (0 if code == 0x20 else if_so if holds else if_not)
    return step[3]


@pytest.mark.parametrize("machine", HEADERS)
def test_the_filter_lets_just_the_harmless_calls_pass(machine):
    table = syscalls.Table(machine)
    program, harmless = table.filter(), syscalls.HARMLESS.split()
    numbers = [*range(600), 0x40000000]
    passing = [
        each for each in numbers if verdict_of(program, table.architecture, each, 7) == syscalls._ALLOW
    ]
    assert passing == sorted(number for name, number in table.numbers.items() if name in harmless)
    assert verdict_of(program, 3, 0, 7) == syscalls._NOTIFY


def test_a_path_beside_the_flag_for_an_empty_one_counts():
    tool = compiled(
        'int main(void) { struct stat s; printf("%d", fstatat(0 - 100, "x", &s, AT_EMPTY_PATH)); }'
    )
    assert trace(tool).stdout == b"-1"
    open("x", "w").close()
    assert trace(tool).stdout == b"0"


def test_an_extended_attribute_counts_if_it_is_read():
    for label in (b"1", b"2"):
        os.setxattr("in", "user.label", label)
        assert trace(python("print(os.getxattr('in', 'user.label').decode())")).stdout.strip() == label


@pytest.mark.parametrize(
    ("code", "named"),
    [
        ("socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendmsg([b'x'], [], 0, '../inbox')", "inbox"),
        ("ctypes.CDLL(None).shmget(77, 0, 0)", "System V"),
        ("os.kill(os.getppid(), 23)", "had not started"),
        ("open('out', 'w'); os.setxattr('out', 'user.a', b'1')", "extended attribute"),
        ("open('out', 'w'); os.chmod('out', 0o4755)", "set-id"),
    ],
)
def test_an_effect_that_a_hit_would_lack_is_refused(code, named):
    import socket

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as inbox:
        inbox.bind("../inbox")
        result = trace(python(code))
    assert (result.returncode, result.stored) == (0, False) and named in result.explanation[-1]


def test_a_file_of_the_kernel_that_is_not_about_the_machines_size_counts():
    assert trace("cat /proc/sys/kernel/ostype").stored and trace("cat /proc/sys/kernel/ostype").hit
    assert not [trace("sleep 0.02; cat /proc/uptime").hit for _ in range(2)][1]


def test_a_kernel_that_cannot_say_when_the_command_has_gone_is_not_used(monkeypatch):
    real = os.uname()
    monkeypatch.setattr(launch.os, "uname", lambda: type(real)((*real[:2], "5.8.18", *real[3:])))
    result = trace("echo ran")
    assert result.stdout == b"ran\n" and "Linux 5.9" in result.explanation[-1]
