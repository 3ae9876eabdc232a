"""Writes a register of 64 bits, and reads one of 160, through both servers: OPCUA_ADDRESS BOARD HUGE_VALUE."""

import asyncio
import sys

import p4p.client.thread
from asyncua import Client, ua
from crate_hands import PATIENCE, eventually

address, board, huge = sys.argv[1:]
pva = p4p.client.thread.Context("pva", nt=False)


def over_pva(name):
    return pva.get(f"soc:{name}", timeout=PATIENCE).value


async def main():
    async with Client(f"opc.tcp://{address}/", timeout=PATIENCE) as client:
        namespace = await client.get_namespace_index("urn:crateway")

        async def until(name, expected):
            node = client.get_node(ua.NodeId(f"{board}/{name}", namespace))
            while (await node.read_data_value(raise_on_bad_status=False)).Value.Value != expected:
                await asyncio.sleep(0.02)
            return node

        pva.put("soc:wide:SP", {"value": str(2**64 - 1)}, wait=True, timeout=PATIENCE)
        # A LiteX board confirms no write.
        assert over_pva("wide:STATUS") == "unconfirmed"
        await until("huge", huge)
        wide = await until("wide", 2**64 - 1)
        value = ua.DataValue(ua.Variant(2**63 + 1, ua.VariantType.UInt64))
        (status,) = await client.uaclient.write_attributes([wide.nodeid], [value], ua.AttributeIds.Value)
        assert status.value == ua.StatusCodes.GoodCompletesAsynchronously


asyncio.run(main())
eventually("EPICS has every digit", lambda: (over_pva("wide"), over_pva("huge")) == (str(2**63 + 1), huge))
