from tests.remote.conftest import file, s3, seaweed  # noqa: F401
from tests.run.conftest import project, runs  # noqa: F401
