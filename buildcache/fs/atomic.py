"""The one way to write a file atomically: a reader finds all of it, or no trace of it."""

from collections.abc import Callable

from buildcache import system
from buildcache.errors import suppress
from buildcache.fs import files, temp
from buildcache.system import os

_ATTEMPTS = 3


class AtomicWriter:
    """Writes files atomically, and makes the folders above them.

    The cache's root, a build directory and a folder remote each have a subclass, which overrides some of the
    first five methods to say where temporary files go and who may use new ones.
    """

    def staging_folder(self, path: str) -> str:
        """Return the folder in which to prepare the file for `path`. It must be on the same file system."""
        return os.path.dirname(path)

    def temp_name_for(self, path: str) -> str:
        return temp.name_in(self.staging_folder(path))

    def make_folder(self, path: str) -> None:
        os.makedirs(path, exist_ok=True)

    def set_permissions(self, descriptor: int, mode: int) -> None:
        """Set the permissions of a file that was just opened with `mode`. By default, the umask decides."""

    def replace(self, staged: str, path: str) -> None:
        self.in_folder(os.rename, staged, path)

    def write(
        self, path: str, data: bytes, *, mode: int = 0o666, replace: bool = False, durable: bool = False
    ) -> bool:
        """Create a file. Returns False if the name is taken and `replace` is off."""
        if not durable and not (replace and os.access(path, os.F_OK)):
            with suppress(OSError):  # Unnamed files may be unsupported. Any other error recurs below.
                if (is_written := self._write_unnamed(path, data, mode)) or not replace:
                    return is_written
        staged = self.temp_name_for(path)
        try:
            descriptor = self.open(staged, files.CREATE, mode)
            try:
                files.write_all(descriptor, data)
                if durable:
                    system.sync_open_file(descriptor)
            finally:
                os.close(descriptor)
            return self.publish(staged, path, replace=replace)
        except OSError as error:
            error.filename = error.filename or path
            raise
        finally:
            temp.discard(staged)

    def _write_unnamed(self, path: str, data: bytes, mode: int) -> bool:
        """Write a nameless file and link it to `path`, or return False if that name is taken.

        This is faster than a temporary name, and a kill leaves nothing behind.
        """
        descriptor = system.open_unnamed(self.staging_folder(path), mode)
        try:
            self.set_permissions(descriptor, mode)
            files.write_all(descriptor, data)
            try:
                system.link_unnamed(descriptor, path)
            except FileNotFoundError:
                self.make_folder(path.rpartition("/")[0])
                system.link_unnamed(descriptor, path)
        except FileExistsError:
            return False
        finally:
            os.close(descriptor)
        return True

    def open(self, path: str, flags: int, mode: int = 0o666) -> int:
        """Open or create a file, with the folders above it."""
        try:
            descriptor = os.open(path, flags | system.NO_FOLLOW, mode)
        except FileNotFoundError:
            self.make_folder(os.path.dirname(path))
            descriptor = os.open(path, flags | system.NO_FOLLOW, mode)
        self.set_permissions(descriptor, mode)
        return descriptor

    def publish(self, staged: str, path: str, *, replace: bool = False) -> bool:
        """Give a finished temporary file its name, or return False if taken. The caller discards `staged`."""
        if replace:
            self.replace(staged, path)
            return True
        try:
            try:
                self.in_folder(os.link, staged, path)
            except OSError as error:
                if error.errno not in files.CANNOT_LINK:
                    raise
                self.in_folder(system.rename_new, staged, path)
        except FileExistsError:
            return False
        return True

    def in_folder(self, name: Callable[[str, str], None], source: str, path: str) -> None:
        """Call `name`, which links or renames `source` to `path`. Make the folder if it is missing."""
        try:
            name(source, path)
        except FileNotFoundError:
            self.into_new_folder(name, source, path)

    def into_new_folder(self, name: Callable[[str, str], None], source: str, path: str) -> None:
        for _ in range(_ATTEMPTS):  # A trim removes empty folders.
            self.make_folder(path.rpartition("/")[0])
            try:
                return name(source, path)
            except FileNotFoundError as error:
                failure = error
        raise failure
