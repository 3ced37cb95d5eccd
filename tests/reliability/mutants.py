"""Show that the tests can fail: take out one safeguard at a time, in a copy, and expect a test to go red."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support import PROJECT

# For each module: the safeguard, its text, what replaces that, and the test that must notice.
MUTANTS = {
    "disk/seal.py": [
        ("the seal check", "fraction == _seal(node.digest, seconds)", "True", "edit_through_hard_link"),
        ("the size check", "and status.st_size == node.size  #", "#", "short_file_with_its_mtime"),
        ("the mode check", "and status.st_mode == MODES[node.kind]", "", "chmod_through_a_hard_link"),
        ("the boot id", "crc32(system.BOOT_ID)", "0", "tied_to_the_kernels_boot_id"),
        ("the second hash", "is_intact(node, os.lstat(path)) and not", "False and", "edit_during_a_reseal"),
    ],
    "engine/restore.py": [
        ("the rollback", " or placement.roll_back()", "", "trim_in_mid_restore"),
        ("the undoing of links", "paths[: len(linked)]", "[]", "ctrl_c_anywhere"),
        ("the expected names", "declared is not None and ", "False and ", "other_outputs_than_the_expected"),
        (
            "the copy from the vault",
            '"copy" if storage.is_vault else mode',
            "mode",
            "pooled_data_survives_trim",
        ),
        (
            "the hash of a small value",
            " or hash_bytes(VALUE, value) != node.digest",
            "",
            "rides_in_its_entry",
        ),
    ],
    "engine/outputs.py": [
        (
            "the look after a copy",
            "if not seal.is_intact(node, files.copy_into(descriptor, source)):",
            "if not files.copy_into(descriptor, source):",
            "edit_in_mid_copy",
        ),
    ],
    "engine/intake.py": [
        (
            "the look before a seal",
            " or version_of(status) != version_of(before)",
            "",
            "written_during_the_store",
        ),
        ("the hash before sharing", "file.node, rehash=True", "file.node", "never_the_fresh_output"),
        ("the care for a second link", "status.st_nlink == 1 and ", "", "leaves_the_source_untouched"),
    ],
    "engine/placement.py": [
        (
            "real folders",
            "if not stat.S_ISDIR(status.st_mode):",
            "if False:",
            "neither_written_through_nor_removed",
        ),
        ("the look before an undo", "if _inode(staged) != inode:", "if True:", "ctrl_c_anywhere"),
    ],
    "engine/store.py": [
        (
            "its freedom from locks",
            "    intake = Intake(",
            "    import fcntl; fcntl.flock(open(storage.root.path + '/VERSION'), 1)\n    intake = Intake(",
            "eight_calls_per_file",
        )
    ],
    "storing.py": [
        ("the refusal of a mix", "folder := content.half_swapped", "False", "half_swapped_volume")
    ],
    "disk/nodes.py": [
        ("the check of names", 'if "//" in padded or (', "if False and (", "and_are_a_miss_on_restore")
    ],
    "remote/signing.py": [
        (
            "the signature",
            "key is not None and not compare",
            "False and not compare",
            "forged_entry_is_a_miss",
        )
    ],
    "pkg/unpack.py": [("the check of names", " or not all(map(git.is_safe_name, parts))", "", "climbs_out")],
    "pools/bindings.py": [
        ("the hold on loaded data", "self.vault.process.hold(record)", "pass", "holds_what_it_has_loaded")
    ],
    "rules.py": [
        (
            "the second look at the inputs",
            "attempt.check_inputs(step.facts(session))",
            "pass",
            "may_not_follow_from_its_key",
        ),
        (
            "the search for the checkout's path",
            "if may_mention(",
            "if False and may_mention(",
            "unless_the_output_holds_one",
        ),
    ],
    "disk/locks.py": [
        (
            "the second try at a release",
            "middle of it.\n            self._let_go()",
            "middle of it.",
            "leaves_no_lock",
        ),
        ("the care for a parent's lock", " and self._process == os.getpid()", "", "neither_keeps_nor_drops"),
    ],
    "disk/growth.py": [
        (
            "the growth during a trim",
            "max(0, os.fstat(descriptor).st_size - seen // _BLOCK)",
            "0",
            "during_a_trim",
        ),
    ],
    "upkeep/bound.py": [
        (
            "the trimmer's own session",
            "start_new_session=True",
            "start_new_session=False",
            "holds_nothing_of",
        ),
    ],
    "upkeep/reader.py": [
        ("the look at a log's head", "head.startswith(_LOG_HEADS)", "True", "outlives_the_rule"),
        ("the care for an entry with no copy", "carried[node] = False", "pass", "is_no_spare"),
    ],
    "remote/upload.py": [("the carried value", "if part.data is None", "if True", "without_its_spare")],
    "upkeep/deleter.py": [("the second look", "os.lstat(name, dir_fd=folder).st_nlink", "1", "second_look")],
    "upkeep/order.py": [("the root's arrival", "if ctime <= arrived:", "if False:", "carried_elsewhere")],
    "pools/vault.py": [
        (
            "the needs of held entries",
            "(entry_id for entry_id, _ in held)",
            "(holders.held_entries(self.root))",
            "deleting_one_pool",
        ),
        ("the growth of what is let go", "growth.record_if_bounded(self.root)", "pass", "pool_lets_go"),
    ],
    "upkeep/gc.py": [
        ("a gc that works", "    report, root = GcReport(), vault.root\n", "    1 / 0\n", "add_racing_gc")
    ],
    "trace/judge.py": [
        (
            "the refusal of a changed input",
            "if before and was_used:\n        raise",
            "if False:\n        raise",
            "refuses_just",
        ),
        (
            "the refusal of a write outside",
            "not path.startswith(inside) and not may_write(path)",
            "False",
            "refuses_just",
        ),
        ("the refusal of another's change", "if change is None:", "if False:", "no_event_explains"),
        (
            "absent paths",
            "        verdict.looks[path] = before",
            "        pass",
            "is_a_miss_that_explain_names",
        ),
        ("listings", "history.names is not None and path", "False and path", "is_a_miss_that_explain_names"),
        ("outputs that must be new", 'return "new"\n', 'return "written"\n', "must_be_beforehand"),
        ("content in place of times", "history.was_read or is_in_base", "history.was_read", "goes_by_times"),
    ],
    "disk/hashes.py": [
        ("the ctime", "each.st_ctime_ns)", "0)", "mtime_put_back"),
        ("the wait", " and is_settled", "", "edits_in_one_clock_tick"),
        ("the test of precision", "status.st_ctime_ns % _SECOND != 0", "True", "coarse_timestamps_are_never"),
        ("the test for writers", "not system.has_writers(descriptor)", "True", "mapping_that_was_dirty"),
        ("the list of file systems", "file_system in system.TRACKING", "True", "times_miss_a_change"),
        ("the write-back on an overlay", "system.write_back(descriptor)", "True", "on_an_overlay"),
        ("the boot id", "blake3(system.BOOT_ID)", "blake3()", "reboot_forgets"),
        ("the checksum", "data[:32] == _checksum(body := data[32:])", "body := data[32:]", "damaged_record"),
        ("the second stat", "os.fstat(descriptor)", "statuses[index]", "between_the_stat_and_the_read"),
    ],
}


def status_of(copy, test):
    files = [str(path) for path in Path(copy, "tests").rglob("test_*.py") if test in path.read_text()]
    command = [sys.executable, "-B", "-m", "pytest", "-xq", *files, "-k", test]
    return subprocess.run(
        command, cwd=copy, env=os.environ | {"PYTHONPATH": copy}, capture_output=True, timeout=300
    ).returncode


def goes_red(module, old, new, test):
    with tempfile.TemporaryDirectory() as copy:
        for name in ("buildcache", "tests", "benchmarks"):
            shutil.copytree(PROJECT / name, Path(copy, name))
        shutil.copy(PROJECT / "pyproject.toml", copy)
        path = Path(copy, "buildcache", module)
        assert path.read_text().count(old) == 1, f"{module} no longer has {old!r} once: update this mutant"
        before = status_of(copy, test)
        path.write_text(path.read_text().replace(old, new))
        return (before, status_of(copy, test)) == (0, 1)


if __name__ == "__main__":
    compileall.compile_dir(PROJECT / "buildcache", quiet=2)  # Once, rather than in each copy.
    chosen = [
        (name, module, *mutant)
        for module, mutants in MUTANTS.items()
        for name, *mutant in mutants
        if module.startswith(tuple(sys.argv[1:]) or "")
    ]
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        results = list(threads.map(lambda mutant: goes_red(*mutant[1:]), chosen))
    for (name, module, *_), red in zip(chosen, results, strict=True):
        print(f"{module} without {name}: {'a test goes red' if red else 'NO TEST NOTICES'}")
    sys.exit(not all(results))
