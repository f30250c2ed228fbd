"""Makes the data key of a new version, and gets back that of a stored one.

With a customer's key, the data key is wrapped here before a coordinator wraps it again. So the
customer's key never leaves this process, and nothing that is stored can stand in for it.
"""

from dataclasses import dataclass, field

from decastore_protocol.errors import CustomerKeyNeeded, InvalidRequest, WrongCustomerKey
from decastore_protocol.formats.encryption import KEY_BYTES, SALT_BYTES, DataKey
from decastore_protocol.key_wrapping import random_bytes, unwrap, wrap

_PURPOSE = "data key of a customer"


@dataclass(frozen=True)
class CustomerKey:
    """A key that the owner of an object keeps, and gives with each request."""

    secret: bytes = field(repr=False)

    def __post_init__(self) -> None:
        if len(self.secret) != KEY_BYTES:
            raise InvalidRequest(f"A customer's key must have {KEY_BYTES} bytes.")


Encrypt = bool | CustomerKey
"""What a put asks for. With False it is still encrypted if the store or the bucket says so."""


@dataclass(frozen=True)
class NewKey:
    secret: bytes = field(repr=False)
    sent: DataKey
    """What the coordinator is given."""
    salt: bytes
    """For the one part of an ordinary put."""

    @classmethod
    def make(cls, asked: Encrypt) -> "NewKey":
        secret, salt = random_bytes(), random_bytes(SALT_BYTES)
        if isinstance(asked, CustomerKey):
            return cls(secret, DataKey(wrap(asked.secret, secret, _PURPOSE), customer=True), salt)
        return cls(secret, DataKey(secret), salt)


def secret_of(key: DataKey, customer_key: CustomerKey | None) -> bytes:
    """Returns the data key itself, from what a coordinator has unwrapped."""
    if not key.customer:
        return key.secret
    if customer_key is None:
        raise CustomerKeyNeeded(
            "The object is encrypted with a key that its owner keeps (SSE-C). Only S3 can use it, "
            "and needs that key with each request."
        )
    if (secret := unwrap(customer_key.secret, key.secret, _PURPOSE)) is None:
        raise WrongCustomerKey("The key is not the one that the object was encrypted with.")
    return secret
