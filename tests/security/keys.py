from base64 import b64encode

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

HEADER = "X-Contentstack-Request-Signature"
KEY, OTHER_KEY = (rsa.generate_private_key(65537, 2048) for _ in range(2))


def pem(key=KEY, form=serialization.PublicFormat.PKCS1):
    return key.public_key().public_bytes(serialization.Encoding.PEM, form).decode()


def certified(body, key=KEY):
    signature = key.sign(body, padding.PSS(padding.MGF1(hashes.SHA256()), 32), hashes.SHA256())
    return {HEADER: f"v1={b64encode(signature).decode()}"}
