"""A site's own state, opened for a command. It works beside a running node, or without one."""

import getpass
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from fedsitl.data.site import Site
from fedsitl.node.actor import Actor, acting_as
from fedsitl.node.database import Database, opening
from fedsitl.node.settings import NodeSettings

if TYPE_CHECKING:  # each takes seconds to load, and most commands need neither
    from fedsitl_source.node import SourceNode
    from fedsitl_target.node import TargetNode


@contextmanager
def site_database(site: Path) -> Iterator[Database]:
    database = Database(NodeSettings.of(site))
    with _in_use(database):
        yield database


@contextmanager
def source_node(site: Path, threads: int | None = None) -> Iterator["SourceNode"]:
    from fedsitl_source.node import SourceNode

    node = SourceNode(site, NodeSettings.of(site, threads=threads))
    with _in_use(node.database):
        yield node


@contextmanager
def target_node(site: Path) -> Iterator["TargetNode"]:
    from fedsitl_target.node import TargetNode

    node = TargetNode(Site.load(site), NodeSettings.of(site))
    with _in_use(node.database):
        yield node


@contextmanager
def _in_use(database: Database) -> Iterator[None]:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = "unknown"
    with closing(database), opening(database.engine), acting_as(Actor(user, "command line")):
        yield
