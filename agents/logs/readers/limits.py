"""How large a file of data may be."""

import zipfile

from agents.common.io.files import PathLike
from tddp_gym.errors import InvalidInputError

MAX_BYTES = 10**9


def require_size(path: PathLike, size: int, *, unpacked: bool = False) -> None:
    if size > MAX_BYTES:
        raise InvalidInputError(
            f"{path} is larger than the limit of {MAX_BYTES / 1e9:g} GB{' once unpacked' * unpacked}. "
            "Keep only the rows and columns that you need."
        )


def require_archive_size(path: PathLike, archive: zipfile.ZipFile) -> None:
    # The listed sizes are binding: `zipfile` never unpacks more than them.
    require_size(path, sum(member.file_size for member in archive.infolist()), unpacked=True)
