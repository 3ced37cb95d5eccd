"""Show that the tests can fail: take out one safeguard at a time, in a copy, and expect a test to go red."""

import ast
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support import PROJECT

PACKAGE = PROJECT / "buildcache"
Mutant = namedtuple("Mutant", "module name text test")

# For each module: the safeguard, its text, what replaces that, and the test that must notice.
MUTANTS = {
    "disk/seal.py": [
        (
            "the seal check",
            "fraction % _TENTH in (check, check - check % _COARSE_TICK)",
            "True",
            "edit_through_hard_link",
        ),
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
    "engine/output_writer.py": [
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
            "version_of(status) == version_of(before)",
            "True",
            "written_during_the_store",
        ),
        ("the hash before sharing", "file.node, rehash=True", "file.node", "never_the_fresh_output"),
        (
            "the look for writers",
            " or system.has_writers(descriptor, is_closing=True)",
            "",
            "open_for_writing",
        ),
        ("the look at a date", " and seal.has_plausible_date(status)", "", "absurd_date"),
        ("the look for a vault", "is_pooled(os.path.realpath(file.path))", "False", "pooled_data_is_never"),
        ("the look at an owner", "return status.st_uid, status.st_gid, ", "return ", "another_owner"),
        ("the care for a second link", "status.st_nlink == 1 and ", "", "leaves_the_source_untouched"),
    ],
    "engine/placement.py": [
        (
            "real folders",
            "if not stat.S_ISDIR(status.st_mode):",
            "if False:",
            "neither_written_through_nor_removed",
        ),
        ("the look at what is replaced", "self._check_replaceable(node, path, old)", "pass", "is_refused"),
        ("the look before an undo", "if _inode(staged) != inode:", "if True:", "ctrl_c_anywhere"),
    ],
    "engine/store.py": [
        (
            "its freedom from locks",
            "    intake = Intake(",
            "    import fcntl; fcntl.flock(open(storage.root.path + '/VERSION'), 1)\n    intake = Intake(",
            "ten_calls_per_file",
        )
    ],
    "session/writes.py": [
        ("the refusal of a mix", "folder := content.half_swapped", "False", "half_swapped_volume")
    ],
    "format/nodes.py": [
        ("the check of names", 'if "//" in padded or (', "if False and (", "and_are_a_miss_on_restore")
    ],
    "remote/signing.py": [
        (
            "the signature",
            "key is not None and not is_signed_with",
            "False and not is_signed_with",
            "forged_entry_is_a_miss",
        )
    ],
    "pkg/unpack.py": [("the check of names", " or not all(map(git.is_safe_name, parts))", "", "climbs_out")],
    "vault/bindings.py": [
        ("the hold on loaded data", "self.vault.process.hold(record)", "pass", "holds_what_it_has_loaded")
    ],
    "step/block.py": [
        ("the values of inputs", "return self._given, []", "return {}, []", "mapping_of_inputs"),
        ("what was discovered", "list(map(found.get, probes))", "[]", "an_added_file_folder"),
        (
            "what was declared",
            '"discovered", snapshot.key,',
            '"discovered",',
            "discovers_inputs_never_changes",
        ),
    ],
    "step/hit.py": [
        (
            "the outputs' names",
            '{f"output {name}": "" for name in spec.outputs.declared}',
            "{}",
            "one_part and outputs",
        ),
        ("the excluded outputs", "in spec.outputs.unwanted:", "in ():", "one_part and excluded"),
        ("the roots' names", "in spec.roots.items():", "in ():", "root_that_was_the_working"),
        ("the roots' paths", "*step.spec.roots.values()", "", "serves_that_root_alone"),
        ("the variables", "in spec.variables:", "in ():", "one_part and variables"),
        (
            "the depfile's name",
            'facts[f"depfile {spec.base.portable(spec.depfile)}"] = ""',
            "pass",
            "one_part and depfile",
        ),
        ("the inputs", "inputs.add_declared(spec.inputs)", "pass", "one_part and inputs"),
        (
            "what was discovered",
            "step.action.key_with(snapshot, found) if found else ",
            "",
            "one_part and discovered",
        ),
    ],
    "step/old_outputs.py": [
        (
            "the look at what is in the way",
            "if not _is_kind_of(node, status):",
            "if False:",
            "another_kind_of",
        ),
        ("the look at a link in place", "storage.is_linked(node, status)", "True", "size_mode_and_time"),
        ("the care for a source", "if covered and", "if False and", "may_be_a_source"),
        ("the care for the user's files", "if not receipt.owns(path)", "if False", "none_of_the_users"),
        ("the look at old modes", "if step.action.has_log and", "if False and", "mode_that_the_user_gave"),
    ],
    "step/metadata.py": [
        ("the care for a kept mode", "if inherited:", "if False:", "mode_that_the_user_gave")
    ],
    "step/miss.py": [
        (
            "the search for the checkout's path",
            "findings.embedded_path or leak",
            "findings.embedded_path",
            "one_part and place",
        ),
    ],
    "step/saving.py": [
        (
            "the drop after a forced run",
            "step.force and step.discovery.finds_outputs",
            "False",
            "forcing_in_a_new",
        ),
        ("the comparison before a record", "exists = record is not None", "exists = False", "came_meanwhile"),
        (
            "the care for a withdrawal",
            "if step.force:\n        session",
            "if replace:\n        session",
            "only_a_forced",
        ),
    ],
    "step/changes.py": [
        ("the stamps", "_in_stamps(before.inputs, inputs)", "()", "edited_while_the_command_runs"),
        ("the watch on folders", "in_folders(before.inputs, events)", "()", "came_and_went"),
    ],
    "step/depfile_discovery.py": [
        ("added folders", 'found[f"folder {subject}"] = ', "", "absent_path_counts"),
        ("the age of a known file", " and status.st_ctime_ns <= started", "", "does_not_hide_a_change"),
        ("the look at a known link", "map(os.lstat,", "map(os.stat,", "does_not_hide_a_change"),
        (
            "the folders of known files",
            "doubtful, window, settled)",
            "doubtful, window)",
            "does_not_hide_a_change",
        ),
    ],
    "step/deletions.py": [
        (
            "the care for neighbours",
            "if not outputs.is_clear(name, path) and",
            "if False and",
            "brackets_or_braces",
        ),
        (
            "the care for streams",
            "(status.st_dev, status.st_ino) not in streams",
            "True",
            "standard_output_goes_to",
        ),
        ("the care for inputs", "if real_path in inputs:", "if False:", "clean_never_deletes_an_input"),
        ("the care for exclusions", "elif excluded and", "elif False and", "spares_what_is_excluded"),
    ],
    "run/command.py": [
        (
            "the arguments",
            "in enumerate(self.argv)}",
            "in enumerate(self.argv[:1])}",
            "one_part and arguments",
        ),
        ("the colours", 'variables.update(colour, ["NO_COLOR"])', "pass", "one_part and colour"),
        ("the executable", " | inputs.answer(tool.files)", "", "one_part and executable"),
        ("the packages", " | tool.facts", "", "one_part and packages"),
    ],
    "run/descriptors.py": [
        ("standard input", "_hash_from(0, self.stdin_start)", '""', "one_part and standard_input"),
        ("inherited files", "_hash_from(each, 0)", '""', "one_part and descriptors"),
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
    "state/growth.py": [
        (
            "the growth during a trim",
            "max(0, os.fstat(descriptor).st_size - seen // _BLOCK)",
            "0",
            "during_a_trim",
        ),
    ],
    "upkeep/size_limit.py": [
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
    "remote/withdrawals.py": [
        ("a withdrawal", "if is_withdrawn:", "if False:", "knows_no_better"),
        (
            "its signature",
            "a result.\n                return",
            "a result.\n                is_withdrawn = True",
            "only_the_team",
        ),
    ],
    "state/superseded.py": [
        ("a forced run's word", "named.discard(line[1:])", "pass", "forcing_the_same_result")
    ],
    "remote/pieces.py": [("the carried value", "if part.data is None", "if True", "without_its_spare")],
    "upkeep/deleter.py": [("the second look", "folder.status(name).st_nlink", "1", "second_look")],
    "upkeep/order.py": [("the root's arrival", "if ctime <= arrived:", "if False:", "carried_elsewhere")],
    "vault/vault.py": [
        (
            "the needs of held entries",
            "self._extend_other_pools(entry.id)",
            "pass",
            "came_to_need",
        ),
        ("the growth of what is let go", "growth.record_if_bounded(self.root)", "pass", "pool_lets_go"),
    ],
    "upkeep/gc.py": [
        ("a gc that works", "    report, root = GcReport(), vault.root\n", "    1 / 0\n", "add_racing_gc")
    ],
    "trace/analysis/judge.py": [
        (
            "the refusal of a changed input",
            "raise refusals.changed_in_place(path, own)",
            "pass",
            "refuses_just",
        ),
        (
            "the refusal of a write outside",
            "not path.startswith(inside) and not may_write(path)",
            "False",
            "refuses_just",
        ),
        ("the refusal of another's change", "if not history.first_change:", "if False:", "no_call_explains"),
        ("the refusal of a deletion", "if path not in own:", "if False:", "refuses_just"),
        ("absent paths", "verdict.looks[path] = before", "pass", "is_a_miss_that_explain_names"),
        ("listings", "if history.names is not None:", "if False:", "is_a_miss_that_explain_names"),
        ("what a look saw", 'return [how, "examined"]', "return [how]", "only_over_what_it_saw"),
    ],
    "trace/probes.py": [
        (
            "an input's mode",
            "is_odd = status.st_mode in odd_modes",
            "is_odd = False",
            "by_its_mode",
        ),
        (
            "the care for foreign files",
            "not self._context.receipt.owns(path)",
            "False",
            "in_place_of_its_own",
        ),
    ],
    "trace/analysis/findings.py": [
        ("the order of times", "        kinds += self._timed()\n", "", "once_a_source_is_touched"),
        ("the care for repositories", "any(map(repository_of, made))", "False", "adds_to_a_repository"),
        ("the implicit inputs", "*self._implicit.probes()", "", "unless_it_is_named_or_shows"),
    ],
    "trace/analysis/implicit_inputs.py": [
        ("the machine", "_OF_THE_MACHINE.items()", "()", "asks_about_the_machine")
    ],
    "trace/kernel/signals.py": [
        ("the restart", "= _RESTART_ALWAYS\n", "= _RESTART_IF_ASKED\n", "no_signal_makes")
    ],
    "system/posix/linux.py": [
        ("the list of file systems", "file_system in _TRACKING", "True", "times_miss_a_change"),
        ("the write-back on an overlay", "return _write_back(descriptor)", "return True", "on_an_overlay"),
    ],
    "state/hash_cache.py": [
        ("the ctime", "each.st_ctime_ns)", "0)", "mtime_put_back"),
        ("the wait", "<= SETTLING_NS:", "< -(10**12):", "edits_in_one_clock_tick"),
        ("the test of precision", "status.st_ctime_ns % _SECOND != 0", "True", "coarse_timestamps_are_never"),
        ("the test for writers", "not system.has_writers(descriptor)", "True", "mapping_that_was_dirty"),
        ("the boot id", "blake3(system.BOOT_ID)", "blake3()", "reboot_forgets"),
        ("the checksum", "data[:32] == _checksum(body := data[32:])", "body := data[32:]", "damaged_record"),
        ("the second stat", "os.fstat(descriptor)", "statuses[index]", "between_the_stat_and_the_read"),
    ],
}


def refusals():
    """A mutant for each place where a step's result is refused."""
    tree = ast.parse((PACKAGE / "step/refusals.py").read_text())
    kinds = {node.name for node in tree.body if isinstance(node, ast.ClassDef)} - {"Untraceable"}
    for path in sorted([*PACKAGE.glob("step/*.py"), *PACKAGE.glob("run/*.py")]):
        text = path.read_text()
        for node in ast.walk(ast.parse(text)):
            raised = ast.unparse(node.exc) if isinstance(node, ast.Raise) and node.exc else ""
            if (kind := raised.partition("(")[0].removeprefix("refusals.")) in kinds:
                lines = text.split("\n")
                lines[node.lineno - 1 : node.end_lineno] = [" " * node.col_offset + "pass"]
                name = f"{kind} in line {node.lineno}"
                yield Mutant(str(path.relative_to(PACKAGE)), name, "\n".join(lines), kind)


def safeguards():
    for module, mutants in MUTANTS.items():
        text = (PACKAGE / module).read_text()
        for name, old, new, test in mutants:
            assert text.count(old) == 1, f"{module} no longer has {old!r} once: update this mutant"
            yield Mutant(module, name, text.replace(old, new), test)


def status_of(folder, tests, *options):
    texts = {path: path.read_text() for path in Path(folder, "tests").rglob("test_*.py")}
    files = [path for path, text in texts.items() if any(test.split()[0] in text for test in tests)]
    command = [sys.executable, "-B", "-m", "pytest", "-xq", *options, *files, "-k", " or ".join(tests)]
    env = os.environ | {"PYTHONPATH": str(folder)}
    printed = None if options else subprocess.DEVNULL
    return subprocess.run(command, cwd=folder, env=env, stdout=printed, timeout=600).returncode


def goes_red(mutant):
    with tempfile.TemporaryDirectory() as copy:
        for name in ("buildcache", "tests", "benchmarks"):
            shutil.copytree(PROJECT / name, Path(copy, name))
        shutil.copy(PROJECT / "pyproject.toml", copy)
        Path(copy, "buildcache", mutant.module).write_text(mutant.text)
        return status_of(copy, [mutant.test]) == 1


if __name__ == "__main__":
    compileall.compile_dir(PACKAGE, quiet=2)  # Once, rather than in each copy.
    chosen = [
        each for each in (*safeguards(), *refusals()) if each.module.startswith(tuple(sys.argv[1:]) or "")
    ]
    assert not status_of(PROJECT, {each.test for each in chosen}, "-n", "auto"), (
        "a test is red with no mutant"
    )
    with ThreadPoolExecutor(os.cpu_count() + 1) as threads:
        results = list(threads.map(goes_red, chosen))
    for mutant, red in zip(chosen, results, strict=True):
        print(f"{mutant.module} without {mutant.name}: {'a test goes red' if red else 'NO TEST NOTICES'}")
    sys.exit(not all(results))
