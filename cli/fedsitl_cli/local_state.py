"""A site's own state, opened for a command. It works beside a running node, or without one."""

import getpass
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # each takes a while to load, and no command needs them all
    from fedsitl.node.storage.database import Database
    from fedsitl.node.storage.migrating import Parts
    from fedsitl_source.node import SourceNode
    from fedsitl_target.node import TargetNode


@contextmanager
def site_database(
    site: Path, parts: "Parts | None" = None, claim: bool = False
) -> Iterator["Database"]:
    from fedsitl.node.owner import open_database
    from fedsitl.node.settings import NodeSettings

    with as_the_user():
        database = open_database(site, NodeSettings.of(site), parts, claim)
    with _in_use(database):
        yield database


@contextmanager
def source_node(site: Path, threads: int | None = None) -> Iterator["SourceNode"]:
    from fedsitl.node.settings import NodeSettings
    from fedsitl_source.node import SourceNode

    node = SourceNode(site, NodeSettings.of(site, threads=threads))
    with _in_use(node.database):
        yield node


@contextmanager
def target_node(site: Path) -> Iterator["TargetNode"]:
    from fedsitl.data.site import Site
    from fedsitl.node.settings import NodeSettings
    from fedsitl_target.node import TargetNode

    node = TargetNode(Site.load(site), NodeSettings.of(site))
    with _in_use(node.database):
        yield node


@contextmanager
def as_the_user() -> Iterator[None]:
    """For the audit log."""
    from fedsitl.node.logs import Actor, acting_as

    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "unknown"
    with acting_as(Actor(user, "command line")):
        yield


@contextmanager
def _in_use(database: "Database") -> Iterator[None]:
    from fedsitl.node.storage.database import opening

    with closing(database), opening(database.engine), as_the_user():
        yield
