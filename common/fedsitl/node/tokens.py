"""Bearer tokens. Only their hashes are kept."""

import hashlib
import secrets
from datetime import datetime
from typing import Literal

from sqlalchemy import select
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from fedsitl.data.schema import CenterName, Schema
from fedsitl.node.database import Database, Moment, now

Role = Literal["admin", "analyst", "peer"]


class Caller(Schema):
    """Whom a token stands for. A peer's name is that of its center."""

    name: CenterName
    role: Role


class Base(DeclarativeBase):
    pass


class TokenRow(Base):
    __tablename__ = "tokens"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    role: Mapped[str]
    hash: Mapped[str] = mapped_column(unique=True)
    created_at: Mapped[datetime] = mapped_column(Moment, default=now)


def create_token(database: Database, caller: Caller) -> str:
    token = f"fedsitl_{secrets.token_urlsafe(32)}"
    with database.writing() as session:
        session.add(TokenRow(name=caller.name, role=caller.role, hash=_hash(token)))
    return token


def identify(database: Database, token: str) -> Caller | None:
    with database.reading() as session:
        row = session.scalar(select(TokenRow).where(TokenRow.hash == _hash(token)))
        return Caller.model_validate(row, from_attributes=True) if row else None


def any_token(database: Database) -> bool:
    with database.reading() as session:
        return session.scalar(select(TokenRow.id).limit(1)) is not None


def _hash(token: str) -> str:
    """A token is 256 random bits, so a fast hash is enough."""
    return hashlib.sha256(token.encode()).hexdigest()
