"""The reasons why a traced run is not stored. Each names a path, and a remedy that destroys no data."""

import os
from collections.abc import Collection

from buildcache.base.units import first_few
from buildcache.step.refusals import Untraceable


def _word(text: str) -> str:
    from shlex import quote

    return quote(text)


def changed_meanwhile(path: str) -> Untraceable:
    return Untraceable(
        f"{path!r} changed while the command ran: run it again or, if that file does not matter, "
        f"add --exclude {_word(path)}"
    )


def changed_the_repository(path: str) -> Untraceable:
    return Untraceable(f"it changed the repository, at {path!r}: run that part outside the cache")


def changed_in_place(path: str, own: Collection[str]) -> Untraceable:
    """Refuse a run that used a file and then changed it. `own` has what `--clean` would remove."""
    if path in own:
        others = sorted(os.path.basename(each) for each in own if each != path and not os.path.isdir(each))
        return Untraceable(
            f"it used its own earlier output {path!r}: if that can be made again, add --clean, "
            f"which deletes {first_few([os.path.basename(path), *others])} before each run"
        )
    return Untraceable(
        f"it changed {path!r} in place: if that is only a log or a cache, add -o {_word('!' + path)}, "
        "and if it is an old output that can be made again, delete it"
    )


def wrote_outside(path: str, base: str, is_new: bool, is_folder: bool) -> Untraceable:
    """Refuse a write outside the checkout. For a new file, suggest excluding its folder, but never `/tmp`."""
    folder = os.path.dirname(path)
    wide = [base, os.path.expanduser("~"), os.environ.get("TMPDIR", "/tmp"), "/tmp"]
    is_wide = any(f"{os.path.realpath(each)}/".startswith(f"{folder.rstrip('/')}/") for each in wide)
    place = folder if is_new and not is_folder and not is_wide else path
    return Untraceable(
        f"it wrote {path!r}, which is outside the checkout: if that is a log or a cache, "
        f"add --exclude {_word(place)}, and if it is an output, declare it with -o"
    )


def deleted(path: str) -> Untraceable:
    return Untraceable(f"it deleted {path!r}, which it had not made, and a hit never does that: run it again")


def changed_kind(path: str, *, is_folder: bool) -> Untraceable:
    return Untraceable(f"it put a {'folder' if is_folder else 'file'} in place of {path!r}: run it again")


def wrote_through_a_link(path: str) -> Untraceable:
    return Untraceable(
        f"it wrote to {path!r}, which has another hard link: have it replace that file instead"
    )


def opened_special(path: str, *, is_pipe: bool) -> Untraceable:
    what = "a pipe" if is_pipe else "a socket or device"
    return Untraceable(f"it opened {path!r}, which is {what}: give it a file instead")


def left_special(path: str) -> Untraceable:
    return Untraceable(f"it left {path!r}, which is a pipe, socket or device: add -o {_word('!' + path)}")


def used_the_cache(path: str) -> Untraceable:
    return Untraceable(f"it used the cache itself, at {path!r}: trace the steps inside it instead")


def stale_bytecode(path: str) -> Untraceable:
    return Untraceable(f"Python took {path!r} for a source that has changed since: delete that bytecode")


def stale_cache(program: str, path: str) -> Untraceable:
    return Untraceable(
        f"{program} went by its cache for {path!r}, which may have changed since: touch that file"
    )
