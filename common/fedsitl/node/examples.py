"""Examples for the schemas that both APIs have, and pieces for the others."""

from collections.abc import Mapping

MOMENT = "2026-01-15T09:30:00Z"
DIGEST = "3f9c0a1b22de" * 5 + "7c41"
STUDY = {"name": "kidney", "time_unit": "years", "landmark": 5, "taus": {"step": 0.1, "max": 0.2}}
STUDY |= {"curves": [{"name": "gfr", "domain": [0, 5]}]}
BASES = [{"curve": "gfr", "knots": [0, 5], "order": 2}]
GAMMA = [[-0.41, 0.002, 0.014], [-0.12, 0.001, 0.015]]
RELEASE = {"format_version": 2, "name": "north", "study": STUDY, "study_fingerprint": DIGEST}
RELEASE |= {"version": 1, "patients": 900, "events": 412, "bases": BASES, "taus": [0.1, 0.2]}
RELEASE |= {
    "gamma": GAMMA,
    "recipe": {"corrected": ["gfr"], "shapes": {}, "varying": True},
    "digest": DIGEST,
    "signature": {"public_key": DIGEST, "value": 2 * DIGEST},
}

_TOKEN = {"id": 4, "name": "ward-3", "role": "analyst", "node": None, "standing": "valid"}
_TOKEN |= {"created_at": MOMENT, "expires_at": None, "revoked_at": None}
SHARED: Mapping[str, object] = {
    "TokenRequest": {"name": "ward-3", "role": "analyst"},
    "TokenView": _TOKEN,
    "NewToken": _TOKEN | {"token": "fedsitl_..."},
    "Entry": {"number": 7, "at": MOMENT, "actor": "ward-3", "role": "admin", "address": "192.0.2.7"}
    | {"request_id": "8def8dfb5b584162", "action": "token.revoked", "subject": "ward-2"}
    | {"detail": "token 3, role analyst", "hash": DIGEST},
}
