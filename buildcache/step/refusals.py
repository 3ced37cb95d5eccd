"""Why a result is not stored: each cause, with its remedy.

In a message, `{clean}` and the like are placeholders for an option, which `run` and `rule` spell differently.
"""

from buildcache.system import os


class Refusal(Exception):
    """A reason not to store a result, such as an input that changed. `stats` counts these by `kind`."""

    kind = "error"
    text = "{}"

    def worded(self, terms: dict[str, str]) -> str:
        return self.text.format(*self.args, **terms)


class Failed(Refusal):
    """The step failed or was interrupted. The user knows that, so it is neither counted nor warned of."""

    kind = "failed"


class NotReproducible(Refusal):
    text = "{}"


class Undeclared(Refusal):
    kind = "undeclared"
    text = "the command names {!r}, but no file is declared: use -i and -o, or --trace"


class InputIsOutput(Refusal):
    kind = "in place"
    text = "{!r} is both an input and an output, so the {step}'s edits cannot be told from yours"


class OutputAmongInputs(Refusal):
    kind = "in place"
    text = (
        "the output {!r} lay among the inputs before the {step} ran: "
        "if it is a source, declare it as an input too, and otherwise exclude it"
    )


class InputChanged(Refusal):
    kind = "changed input"
    text = "{} changed while the {step} ran: if the {step} writes it, declare it as an output or exclude it"


class DiscoveredInputChanged(Refusal):
    kind = "changed input"
    text = "{!r} changed while the {step} ran: run it again"


class InputWasDeferred(Refusal):
    kind = "changed input"
    text = "{!r} was deferred, so the {step} could not read it: declare it as an input"


class InputMayBeShadowed(Refusal):
    kind = "changed input"
    text = "{!r} was deferred, and the {step} read another file of that name: declare it as an input"


class OutputMissing(Refusal):
    kind = "missing output"
    text = "the {step} did not write its output {!r}: check its name, and its folder"


class StaleOutput(Refusal):
    kind = "leftover"
    text = (
        "the output {!r} is older than the {step}, which did not write it: delete it, or have {clean} do so"
    )


class StaleLink(Refusal):
    kind = "leftover"
    text = "the output {!r} is a symlink that the {step} did not make: name what it leads to"


class NotCleaned(Refusal):
    kind = "leftover"
    text = "{clean} left {!r}, since {}"


class MoreThanBytes(Refusal):
    kind = "attributes"
    text = "the {step} gave {!r} {}, which a hit would not: do that outside the cache"


class OutputOpen(Refusal):
    kind = "left running"
    text = "the output {!r} is still open for writing: close it first"


class LeftRunning(Refusal):
    kind = "left running"
    text = "the command left a process running: have it wait for that, or start that outside the cache"


class LogNotKept(Refusal):
    kind = "long log"


class StatusLost(Refusal):
    text = "the command's exit status was lost: stop ignoring SIGCHLD, or run it from the main thread"


class StdinChanged(Refusal):
    kind = "changed input"
    text = "standard input changed while the command ran"


class ReadTerminal(Refusal):
    kind = "stdin"
    text = "the command read its terminal: give the answer as an argument or in a file"


class ReadPipe(Refusal):
    kind = "stdin"
    text = (
        f"the command may have read the pipe on its standard input: redirect that from a file or {os.devnull}"
    )


class UsedDescriptor(Refusal):
    kind = "stdin"
    text = "the command may have used the inherited descriptor {}, as from `<(...)`: give it a file's path"


class WroteItsRedirection(Refusal):
    kind = "in place"
    text = "the command opened {!r}, which is also where its output is redirected: use two files"


class DepfileNotWritten(Refusal):
    kind = "depfile"
    text = "the {step} did not write its depfile {!r}: tell it to, as with -MD"


class NotADepfile(Refusal):
    kind = "depfile"
    text = "{!r} is not a depfile: {}"


class NoFile(Refusal):
    kind = "depfile"
    text = "the {step} lists the input {!r}, which is {} and not a file: use {instead} instead"


class Untraceable(Refusal):
    """The trace cannot show all that the command read or did. The message names the path or the call."""

    kind = "trace"


class WouldBreak(Untraceable):
    """The trace may have changed what the command did, so it will run without one from now on."""

    text = "{}, so it will run untraced from now on"
