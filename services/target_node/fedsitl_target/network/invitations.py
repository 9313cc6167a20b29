"""One-time invitations, and a center's joining by one."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from pydantic import BaseModel, Field
from sqlalchemy import select

from fedsitl.data.schema import CenterName, Schema
from fedsitl.data.site import Site
from fedsitl.errors import ConfigError
from fedsitl.node.addresses import NodeUrl
from fedsitl.node.peers.messages import Acceptance, Invitation, Welcome
from fedsitl.node.settings import NodeSettings
from fedsitl.node.storage.database import Database, now
from fedsitl.node.tokens import Caller, TokenRow, add_token, check_valid, revoke_center
from fedsitl_target.network.centers import Registration, Registry
from fedsitl_target.tables import SettingsRow


class InvitationRequest(Schema):
    name: CenterName = Field(description="As in the center's own site file")
    days: float = Field(default=7, gt=0, le=90, description="For which it can be used")
    url: NodeUrl | None = Field(
        default=None, description="At which the center reaches this node; by default public_url"
    )


class NewInvitation(BaseModel):
    id: int = Field(description="Among the tokens, where it can be revoked")
    name: str
    expires_at: datetime
    invitation: str = Field(repr=False, description="For `fedsitl source join`; keep it secret")


@dataclass(frozen=True)
class Invitations:
    site: Site
    settings: NodeSettings
    database: Database
    registry: Registry

    def start(self) -> None:
        """Leave the node's address for `fedsitl target invite`, which cannot see its flags."""
        with self.database.writing() as session:
            session.get_one(SettingsRow, 1).address = self._configured_address() or ""

    def invite(self, request: InvitationRequest, seen_at: str | None = None) -> NewInvitation:
        """`seen_at` is where the admin reached this node, for want of a better address."""
        self.site.refuse_as_source(request.name)
        url = request.url or self.settings.public_url or seen_at or self._served_address()
        if not url:
            raise ConfigError(
                "An invitation must say where this node is. Give --url, or set public_url."
            )
        expires_at = now() + timedelta(days=request.days)
        with self.database.writing() as session:
            made = add_token(session, request.name, "invited", "target", expires_at)
        text = Invitation(url=url, name=request.name, token=made.token).encode()
        return NewInvitation(id=made.id, name=made.name, expires_at=expires_at, invitation=text)

    def accept(self, caller: Caller, acceptance: Acceptance) -> Welcome:
        """Spend the invitation, register the center and make its token: all or nothing."""
        with self.database.writing() as session:
            check_valid(session.get_one(TokenRow, caller.id))  # of two at once, one finds it spent
            revoke_center(session, caller.name, "target", "invited", "peer")
            self.registry.enrol(session, Registration(name=caller.name, **dict(acceptance)))
            token = add_token(session, caller.name, "peer", "target").token
        return Welcome(name=caller.name, token=token)

    def _served_address(self) -> str | None:
        """Where the node last started, or before its first start where it would."""
        with self.database.reading() as session:
            address = session.scalar(select(SettingsRow.address))
        return self._configured_address() if address is None else address

    def _configured_address(self) -> str | None:
        settings = self.settings
        local = settings.listening_url("target") if settings.is_local else None
        return settings.public_url or local
