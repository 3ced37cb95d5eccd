"""A TCP relay on loopback that adds latency: `relay.py LISTEN_PORT TARGET_PORT SECONDS`."""

import asyncio
import sys
import time
from contextlib import suppress


async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float) -> None:
    with suppress(ConnectionError):
        while data := await reader.read(2**20):
            if delay and data.startswith((b"GET ", b"HEAD ", b"PUT ")):
                print(time.monotonic(), flush=True)
            await asyncio.sleep(delay)
            writer.write(data)
            await writer.drain()
    writer.close()


async def main(port: int, target: int, delay: float) -> None:
    async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answers, requests = await asyncio.open_connection("127.0.0.1", target)
        await asyncio.gather(pump(reader, requests, delay), pump(answers, writer, 0))

    await (await asyncio.start_server(connect, "127.0.0.1", port, backlog=1024)).serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])))
