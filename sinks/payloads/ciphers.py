"""AES and Ed25519, from the `cryptography` package. That is imported only when a frame needs it."""


def aes_blocks(key: bytes, data: bytes, decrypt: bool = False) -> bytes:
    """Encrypt or decrypt each block by itself."""
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    cipher = Cipher(algorithms.AES(key), modes.ECB())
    return (cipher.decryptor() if decrypt else cipher.encryptor()).update(data)


def aes_ctr(key: bytes, first_counter: bytes, data: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES(key), modes.CTR(first_counter)).decryptor().update(data)


def aes_cmac(key: bytes, message: bytes) -> bytes:
    from cryptography.hazmat.primitives import ciphers, cmac

    code = cmac.CMAC(ciphers.algorithms.AES(key))
    code.update(message)
    return code.finalize()


def is_signed(public_key: bytes, signature: bytes, message: bytes) -> bool:
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, message)
    except InvalidSignature:
        return False
    return True
