"""A site's own state, opened for a command. It works beside a running node, or without one."""

import getpass
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # each takes a while to load, and no command needs them all
    from fedsitl.node.storage.database import Database
    from fedsitl_source.node import SourceNode
    from fedsitl_target.node import TargetNode


@contextmanager
def site_database(site: Path) -> Iterator["Database"]:
    from fedsitl.node.settings import NodeSettings
    from fedsitl.node.storage.database import Database

    database = Database(NodeSettings.of(site))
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
def _in_use(database: "Database") -> Iterator[None]:
    from fedsitl.node.logs import Actor, acting_as
    from fedsitl.node.storage.database import opening

    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "unknown"
    with closing(database), opening(database.engine), acting_as(Actor(user, "command line")):
        yield
