"""What is known about a traced command before it runs."""

from __future__ import annotations

import os

from buildcache import system
from buildcache.errors import suppress
from buildcache.trace.places import Places

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.step.patterns import Matcher
    from buildcache.step.receipts import Receipt
    from buildcache.step.spec import Spec
    from buildcache.trace.project import Project
    from buildcache.trace.tools import Row
    from buildcache.trace.variables import Variables


class TraceContext:
    """A traced command's variables, paths, tool rules and receipt. Look-ups and the analysis share it."""

    def __init__(self, spec: Spec, variables: Variables, project: Project | None, receipt: Receipt) -> None:
        self._spec, self._project, self.variables, self.receipt = spec, project, variables, receipt
        self.project_file = project and project.path
        self.places = Places(spec, variables.environment.get("HOME"))
        self.umask = system.umask()

    def rows(self) -> list[Row]:
        from buildcache.trace.tool_table import ROWS

        return ROWS + (self._project.rows if self._project else [])

    def caches_of(self, programs: list[str]) -> Matcher | None:
        if not programs:
            return None
        from buildcache.trace import tools

        patterns = [pattern for row in self.rows() if row.program in programs for pattern in row.caches]
        return tools.matcher(patterns, self._spec.base.top, self._spec.cwd, self.variables.environment)

    def names(self) -> dict[str, str]:
        """Return the names of the checkout, host and user, which a command learns without a traced call."""
        import pwd

        user = ""
        with suppress(KeyError):
            user = pwd.getpwuid(os.geteuid()).pw_name
        folder, host = os.path.basename(self._spec.base.top), os.uname().nodename.partition(".")[0]
        return {"the checkout": folder, "the host": host, "the user": user}
