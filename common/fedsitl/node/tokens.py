"""Bearer tokens. Only their hashes are kept."""

import hashlib
import secrets
from datetime import datetime
from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, Field, field_validator
from sqlalchemy import ColumnElement, Row, String, bindparam, or_, select, true
from sqlalchemy.orm import Mapped, Session, mapped_column

from fedsitl.data.schema import CenterName, Schema
from fedsitl.node import audit
from fedsitl.node.errors import NotFoundError, TokenError
from fedsitl.node.settings import Kind
from fedsitl.node.storage.database import (
    Base,
    Database,
    Moment,
    Page,
    Window,
    next_number,
    now,
    paged,
)

GrantedRole = Literal["admin", "analyst", "peer", "monitor"]
# An invitation is a token too. It can read the study, and be traded once for a peer's token.
Role = Literal[GrantedRole, "invited"]
Standing = Literal["valid", "expired", "revoked", "suspended"]

_LAST_YEAR = 9000


class Caller(BaseModel, frozen=True, from_attributes=True):
    """Whom a token stands for."""

    id: int
    name: str
    role: Role
    expires_at: datetime | None

    @property
    def has_expired(self) -> bool:
        return self.expires_at is not None and self.expires_at <= now()


class TokenRequest(Schema):
    name: CenterName = Field(description="Who holds it; for a peer, its center's name")
    role: GrantedRole
    expires_at: AwareDatetime | None = Field(default=None, description="By default, never")

    @field_validator("expires_at")
    @classmethod
    def _lies_ahead(cls, moment: datetime | None) -> datetime | None:
        if moment and not (now().year - 1 <= moment.year < _LAST_YEAR and now() < moment):
            raise ValueError(f"give a time in the future, before the year {_LAST_YEAR}")
        return moment


class TokenView(Caller):
    node: Kind | None = Field(description="The one node at which it works; null for both")
    standing: Standing
    created_at: datetime
    revoked_at: datetime | None


class NewToken(TokenView):
    token: str = Field(repr=False, description="It cannot be shown again")


class TokenRow(Base):
    __tablename__ = "tokens"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    role: Mapped[Role] = mapped_column(String)
    node: Mapped[Kind | None] = mapped_column(String)
    hash: Mapped[str] = mapped_column(unique=True)
    created_at: Mapped[datetime] = mapped_column(Moment, default=now)
    expires_at: Mapped[datetime | None] = mapped_column(Moment)
    revoked_at: Mapped[datetime | None] = mapped_column(Moment)
    suspended_at: Mapped[datetime | None] = mapped_column(Moment)  # by a restore

    @property
    def standing(self) -> Standing:
        return _standing(self)


_BY_HASH = select(TokenRow.__table__).where(TokenRow.__table__.c.hash == bindparam("hash"))


def create_token(database: Database, request: TokenRequest, node: Kind | None = None) -> NewToken:
    with database.writing() as session:
        return add_token(session, request.name, request.role, node, request.expires_at)


def add_token(
    session: Session, name: str, role: Role, node: Kind | None, expires_at: datetime | None = None
) -> NewToken:
    token = f"fedsitl_{secrets.token_urlsafe(32)}"
    row = TokenRow(name=name, role=role, node=node, hash=_hash(token), expires_at=expires_at)
    row.id = next_number(session, TokenRow.id)
    session.add(row)
    session.flush()
    audit.record(session, "token.created", name, f"token {row.id}, role {role}")
    return NewToken(**dict(TokenView.model_validate(row)), token=token)


def identify(database: Database, token: str, node: Kind) -> Caller:
    row = database.first(_BY_HASH, hash=_hash(token))
    if row is None or row.node not in (None, node):
        raise TokenError(
            "The token is missing or unknown. Use one that this node's admin made with "
            "`fedsitl token create`; the API takes it as `Authorization: Bearer <token>`."
        )
    check_valid(row)
    return Caller.model_validate(row)


def check_valid(row: TokenRow | Row[Any]) -> None:
    if (standing := _standing(row)) != "valid":
        what = "invitation" if row.role == "invited" else "token"
        why = {
            "revoked": "was used or revoked" if row.role == "invited" else "was revoked",
            "expired": "has expired",
            "suspended": "is suspended since this node was restored from a backup",
        }
        raise TokenError(
            f'The {what} of "{row.name}" {why[standing]}. Ask this node\'s admin for a new one.'
        )


def list_tokens(database: Database, window: Window, node: Kind | None = None) -> Page[TokenView]:
    query = select(TokenRow).where(_works_at(node)).order_by(TokenRow.id)
    return paged(database, query, window, TokenView.model_validate)


def revoke_token(database: Database, number: int, node: Kind | None = None) -> None:
    with database.writing() as session:
        row = session.scalar(select(TokenRow).where(TokenRow.id == number, _works_at(node)))
        if row is None:
            raise NotFoundError(f"There is no token {number}. List the tokens to find its id.")
        _revoke(session, row)


def revoke_center(
    session: Session, name: str, node: Kind, *roles: Role, but: int | None = None
) -> None:
    """End the tokens in these roles that a center holds for this node alone."""
    held = select(TokenRow).filter_by(name=name, node=node).where(TokenRow.role.in_(roles))
    for row in session.scalars(held.where(TokenRow.id != but)).all():
        _revoke(session, row)


def peer_tokens(session: Session, node: Kind) -> dict[str, list[TokenRow]]:
    """By center, those that it has ever had for this node."""
    found: dict[str, list[TokenRow]] = {}
    for row in session.scalars(select(TokenRow).filter_by(role="peer").where(_works_at(node))):
        found.setdefault(row.name, []).append(row)
    return found


def any_token(database: Database) -> bool:
    with database.reading() as session:
        return session.scalar(select(TokenRow.id).limit(1)) is not None


def _standing(row: TokenRow | Row[Any]) -> Standing:
    if row.revoked_at:
        return "revoked"
    if row.expires_at and row.expires_at <= now():
        return "expired"
    return "suspended" if row.suspended_at else "valid"


def _revoke(session: Session, row: TokenRow) -> None:
    if row.revoked_at is None:
        row.revoked_at = now()
        audit.record(session, "token.revoked", row.name, f"token {row.id}, role {row.role}")


def _works_at(node: Kind | None) -> ColumnElement[bool]:
    return or_(TokenRow.node.is_(None), TokenRow.node == node) if node else true()


def _hash(token: str) -> str:
    """A token is 256 random bits, so a fast hash is enough."""
    return hashlib.sha256(token.encode()).hexdigest()
