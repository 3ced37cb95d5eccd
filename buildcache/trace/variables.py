"""Which variables count under a trace. Reading one takes no system call, so by default all of them do.

One that is known for noise is left out, unless the command shows that it may matter after all.
"""

from __future__ import annotations

from buildcache.keys import action_hash
from buildcache.step.spec import choose_variables

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.base.config import Settings

# These differ in each terminal, login or CI job. They count if an argument or a checkout's file names them.
NOISE = """
    PWD OLDPWD SHLVL PS1 PS2 PROMPT_COMMAND HISTFILE HOSTNAME DIRENV_DIFF DIRENV_DIR DIRENV_FILE
    DIRENV_WATCHES STARSHIP_SESSION_KEY STARSHIP_SHELL ATUIN_SESSION ATUIN_HISTORY_ID ATUIN_SHLVL
    MCFLY_SESSION_ID MCFLY_HISTORY POSH_SESSION_ID POSH_PID P9K_TTY P9K_SSH _P9K_TTY _P9K_SSH_TTY
    __MISE_SESSION __MISE_DIFF FNM_MULTISHELL_PATH TERM COLORTERM COLORFGBG LS_COLORS GPG_TTY
    TERM_PROGRAM TERM_PROGRAM_VERSION TERM_SESSION_ID STY WINDOW TMUX TMUX_PANE ZELLIJ ZELLIJ_PANE_ID
    ZELLIJ_SESSION_NAME VTE_VERSION GNOME_TERMINAL_SCREEN GNOME_TERMINAL_SERVICE KITTY_PID KITTY_WINDOW_ID
    KITTY_LISTEN_ON KITTY_PUBLIC_KEY WEZTERM_PANE WEZTERM_UNIX_SOCKET ITERM_SESSION_ID ITERM_PROFILE
    KONSOLE_DBUS_SERVICE KONSOLE_DBUS_SESSION KONSOLE_DBUS_WINDOW KONSOLE_VERSION SHELL_SESSION_ID
    ALACRITTY_LOG ALACRITTY_SOCKET ALACRITTY_WINDOW_ID TILIX_ID TERMINATOR_UUID WT_SESSION WT_PROFILE_ID
    WSL_INTEROP NVIM VSCODE_GIT_IPC_HANDLE VSCODE_IPC_HOOK_CLI VSCODE_GIT_ASKPASS_MAIN
    VSCODE_GIT_ASKPASS_NODE VSCODE_GIT_ASKPASS_EXTRA_ARGS VSCODE_INJECTION VSCODE_PID SSH_AUTH_SOCK
    SSH_AGENT_PID SSH_CLIENT SSH_CONNECTION SSH_TTY DISPLAY WAYLAND_DISPLAY WINDOWID XAUTHORITY
    DBUS_SESSION_BUS_ADDRESS SESSION_MANAGER SWAYSOCK I3SOCK DESKTOP_STARTUP_ID XDG_ACTIVATION_TOKEN
    XDG_VTNR XDG_SESSION_ID XDG_SESSION_TYPE XDG_SESSION_CLASS XDG_SESSION_PATH XDG_SESSION_DESKTOP
    INVOCATION_ID JOURNAL_STREAM SYSTEMD_EXEC_PID MANAGERPID MAKELEVEL MAKE_TERMOUT MAKE_TERMERR
    CARGO_MAKEFLAGS GITHUB_ACTION GITHUB_JOB GITHUB_RUN_ID GITHUB_RUN_ATTEMPT GITHUB_ENV GITHUB_OUTPUT
    GITHUB_PATH GITHUB_STATE GITHUB_STEP_SUMMARY GITHUB_TOKEN RUNNER_NAME RUNNER_TRACKING_ID
    ACTIONS_RUNTIME_TOKEN ACTIONS_RUNTIME_URL ACTIONS_CACHE_URL ACTIONS_RESULTS_URL
    ACTIONS_ID_TOKEN_REQUEST_TOKEN ACTIONS_ID_TOKEN_REQUEST_URL CI_JOB_ID CI_JOB_URL CI_JOB_TOKEN
    CI_JOB_STARTED_AT CI_JOB_NAME CI_JOB_NAME_SLUG CI_JOB_STAGE CI_PIPELINE_ID CI_PIPELINE_URL
    CI_PIPELINE_CREATED_AT CI_RUNNER_ID CI_RUNNER_DESCRIPTION CI_RUNNER_SHORT_TOKEN CI_CONCURRENT_ID
    CI_CONCURRENT_PROJECT_ID CI_REGISTRY_PASSWORD CI_DEPENDENCY_PROXY_PASSWORD CI_REPOSITORY_URL
    BUILDKITE_BUILD_ID BUILDKITE_BUILD_URL BUILDKITE_JOB_ID BUILDKITE_STEP_ID BUILDKITE_AGENT_ID
    BUILDKITE_AGENT_NAME BUILDKITE_AGENT_PID BUILDKITE_AGENT_ACCESS_TOKEN BUILDKITE_ENV_FILE
    CIRCLE_BUILD_URL CIRCLE_WORKFLOW_ID CIRCLE_WORKFLOW_JOB_ID CIRCLE_WORKFLOW_WORKSPACE_ID
    CIRCLE_OIDC_TOKEN CIRCLE_OIDC_TOKEN_V2 BUILD_ID BUILD_NUMBER BUILD_DISPLAY_NAME BUILD_TAG BUILD_URL
    RUN_DISPLAY_URL EXECUTOR_NUMBER NODE_NAME JENKINS_NODE_COOKIE JENKINS_SERVER_COOKIE
""".split()  # noqa: SIM905
# These differ for each commit, and plug-ins stamp them into builds. They count if any file at all names them.
OF_THE_COMMIT = """
    GITHUB_SHA GITHUB_WORKFLOW_SHA GITHUB_RUN_NUMBER GITHUB_ACTOR GITHUB_ACTOR_ID GITHUB_TRIGGERING_ACTOR
    CI_COMMIT_SHA CI_COMMIT_SHORT_SHA CI_COMMIT_BEFORE_SHA CI_COMMIT_MESSAGE CI_COMMIT_TITLE
    CI_COMMIT_DESCRIPTION CI_COMMIT_AUTHOR CI_COMMIT_TIMESTAMP CI_PIPELINE_IID GITLAB_USER_ID
    GITLAB_USER_LOGIN GITLAB_USER_NAME GITLAB_USER_EMAIL BUILDKITE_COMMIT BUILDKITE_MESSAGE
    BUILDKITE_BUILD_NUMBER CIRCLE_SHA1 CIRCLE_BUILD_NUM
""".split()  # noqa: SIM905
_OF_THE_REMOTE = {
    "s3": """AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY AWS_SESSION_TOKEN AWS_CREDENTIAL_EXPIRATION AWS_PROFILE
        AWS_WEB_IDENTITY_TOKEN_FILE AWS_ROLE_ARN AWS_ROLE_SESSION_NAME AWS_ENDPOINT AWS_ENDPOINT_URL
        AWS_ENDPOINT_URL_S3""",
    "gs": """GOOGLE_APPLICATION_CREDENTIALS GOOGLE_SERVICE_ACCOUNT GOOGLE_SERVICE_ACCOUNT_PATH
        GOOGLE_SERVICE_ACCOUNT_KEY""",
    "az": """AZURE_STORAGE_ACCOUNT_KEY AZURE_STORAGE_ACCESS_KEY AZURE_STORAGE_SAS_KEY AZURE_STORAGE_SAS_TOKEN
        AZURE_STORAGE_TOKEN AZURE_CLIENT_ID AZURE_CLIENT_SECRET AZURE_FEDERATED_TOKEN_FILE""",
}
_OF_MAKE = ("MAKEFLAGS", "MFLAGS")
_PARALLELISM = ("-j", "-l", "--jobs", "--load-average", "--max-load")


class Variables:
    """`keyed` count for every run, and `doubtful` ones if the command shows that they may matter.

    What `--ignore-env` names is in neither. Under `--strict-env`, probes stand in for PATH and HOME.
    """

    def __init__(
        self,
        environment: dict[str, str],
        settings: Settings,
        quiet: Iterable[str],
        ignored: set[str],
        is_strict: bool,
    ) -> None:
        logins = _OF_THE_REMOTE.get((settings.remote_url or "").partition("://")[0], "").split()
        ours = [name for name in environment if name.startswith("BUILDCACHE_")]
        noise = {*NOISE, *OF_THE_COMMIT, *logins, *ours, *choose_variables(quiet, "ignore_env")}
        self.environment, self.is_strict, self.doubtful = environment, is_strict, noise - ignored
        left_out = noise.union(ignored, _OF_MAKE, ["_"])
        self.keyed = [] if is_strict else [name for name in environment if name not in left_out]
        self._ignored = ignored

    def facts(self) -> dict[str, str]:
        """Beyond those of the `keyed` ones."""
        facts = {
            f"presence of {name}": ""
            for name in OF_THE_COMMIT
            if name in self.environment and name in self.doubtful
        }
        for name in _OF_MAKE:
            if name not in self._ignored and (flags := _without_parallelism(self.environment.get(name, ""))):
                facts[f"variable {name}"] = flags
        return facts


def _without_parallelism(flags: str) -> str:
    options, mark, assignments = f" {flags} ".partition(" -- ")
    kept = [word for word in options.split() if not word.startswith(_PARALLELISM)]
    return action_hash([kept, assignments]) if kept or mark else ""
