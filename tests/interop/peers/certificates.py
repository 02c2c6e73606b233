"""Throwaway certificates from OpenSSL."""

from .process import output_of


def certify(folder, name, address=None, issuer=None):
    new = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-subj", f"/CN={name}"]
    leaf = ["-addext", f"subjectAltName=IP:{address}", "-addext", "basicConstraints=CA:FALSE"]
    signed = ["-CA", f"{issuer}.crt", "-CAkey", f"{issuer}.key", *leaf] if issuer else []
    output_of("openssl", "req", "-x509", *new, *signed, "-keyout", f"{name}.key", "-out", f"{name}.crt", cwd=folder)
