"""Tries a crateway-opcua that has --certificates pki and no --writable, through asyncua: ADDRESS:PORT."""

import asyncio
import sys
from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import cert_gen, security_policies
from crate_hands import PATIENCE
from cryptography.x509.oid import ExtendedKeyUsageOID

URL = f"opc.tcp://{sys.argv[1]}/"
APPLICATION = "urn:test:client"
KEY, CERTIFICATE = Path("client.pem"), Path("client.der")
POLICY = security_policies.SecurityPolicyBasic256Sha256


async def secured(mode):
    client = Client(URL, timeout=PATIENCE)
    client.application_uri = APPLICATION
    await client.set_security(POLICY, CERTIFICATE, KEY, server_certificate="pki/own/cert.der", mode=mode)
    return client


async def refusal(client):
    try:
        async with client:
            await client.nodes.server_state.read_value()
    except ua.UaError as error:
        return error
    raise AssertionError("it was let in")


async def insist_on_plain_session():
    """The library would not try what the server does not offer."""
    client = Client(URL, timeout=PATIENCE)
    await client.connect_socket()
    await client.send_hello()
    await client.open_secure_channel()
    await client.uaclient.create_session(ua.CreateSessionParameters(EndpointUrl=URL, RequestedSessionTimeout=10000))
    try:
        token = ua.AnonymousIdentityToken(PolicyId="anonymous")
        await client.uaclient.activate_session(ua.ActivateSessionParameters(UserIdentityToken=token))
    except ua.UaStatusCodeError as error:
        return error.code
    finally:
        client.disconnect_socket()


async def main():
    await cert_gen.setup_self_signed_certificate(
        KEY, CERTIFICATE, APPLICATION, "localhost", [ExtendedKeyUsageOID.CLIENT_AUTH], {"organizationName": "Test"}
    )
    encrypted = ua.MessageSecurityMode.SignAndEncrypt
    assert {it.SecurityMode for it in await Client(URL, timeout=PATIENCE).connect_and_get_server_endpoints()} == {
        encrypted
    }
    assert await insist_on_plain_session() == ua.StatusCodes.BadTcpEndpointUrlInvalid
    assert (await refusal(await secured(encrypted))).code == ua.StatusCodes.BadCertificateUntrusted
    (rejected,) = Path("pki/rejected").iterdir()
    rejected.rename(Path("pki/trusted", rejected.name))
    await refusal(await secured(ua.MessageSecurityMode.Sign))

    async with await secured(encrypted) as client:
        word = client.get_node(ua.NodeId("b0/count", await client.get_namespace_index("urn:crateway")))
        while (await word.read_data_value(raise_on_bad_status=False)).Value.Value != 0xFFFFFFFE:
            await asyncio.sleep(0.02)
        try:
            await client.get_node(ua.NodeId("b0/word", word.nodeid.NamespaceIndex)).write_value(1)
        except ua.uaerrors.BadNotWritable:
            pass
        else:
            raise AssertionError("it is writable by default")
    assert Path("pki/private/private.pem").stat().st_mode & 0o077 == 0


asyncio.run(main())
