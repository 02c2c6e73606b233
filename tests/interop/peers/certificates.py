"""Makes temporary certificates with OpenSSL."""

from .process import output_of


def certify(folder, name, address=None, issuer=None):
    """Writes `name`.crt and `name`.key in `folder`.

    With an `issuer`, the certificate is for the IP address `address` and is signed by that issuer. Without one, it is a
    self-signed certificate authority.
    """
    new = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-subj", f"/CN={name}"]
    leaf = ["-addext", f"subjectAltName=IP:{address}", "-addext", "basicConstraints=CA:FALSE"]
    signed = ["-CA", f"{issuer}.crt", "-CAkey", f"{issuer}.key", *leaf] if issuer else []
    output_of("openssl", "req", "-x509", *new, *signed, "-keyout", f"{name}.key", "-out", f"{name}.crt", cwd=folder)
