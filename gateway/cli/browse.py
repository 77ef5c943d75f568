"""`tunegate browse`."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from gateway.cli.common import AsJson, print_json
from gateway.cli.opcua_sources import ConnectionName, Source, from_options, from_site_file, is_url
from gateway.errors import CommandFailedError, InputError
from gateway.links.port import LinkError
from gateway.site.blocks.instances import InstanceFinder
from gateway.site.blocks.reading import read_blocks
from gateway.site.loading import locate, read_toml
from gateway.site.opcua import OpcUaConnection

if TYPE_CHECKING:
    from gateway.links.opcua.browse import Listing, OpcUaBrowser

app = typer.Typer()
Answer = TypeVar("Answer")
UrlKey = Annotated[str | None, typer.Option(help="With a URL: as the site file's key of this name.")]


@app.command()
def browse(
    source: Source,
    text: Annotated[str, typer.Option("--filter", metavar="TEXT", help="Only where the path or id holds it.")] = "",
    depth: Annotated[int, typer.Option(min=1, max=50, help="Levels below the Objects folder.")] = 6,
    limit: Annotated[int, typer.Option(min=1, max=10_000, help="The most variables to list.")] = 200,
    block: Annotated[
        str | None, typer.Option(metavar="TYPE", help="Print an entry for each instance of this block type instead.")
    ] = None,
    name: ConnectionName = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="With a URL: go without encryption.")] = False,
    certificate: UrlKey = None,
    private_key: UrlKey = None,
    server_certificate: UrlKey = None,
    user: UrlKey = None,
    password_env: UrlKey = None,
    as_json: AsJson = False,
) -> None:
    """List an OPC UA server's variables, read-only, with ids to paste into a site file."""
    options = {
        "insecure": insecure,
        "certificate": certificate,
        "private_key": private_key,
        "server_certificate": server_certificate,
        "user": user,
        "password_env": password_env,
    }
    keys = {key: value for key, value in options.items() if value}
    if keys and not is_url(source):
        raise InputError(f"{source}: sets its own security; give {', '.join(keys)} only with a URL")
    if not keys and is_url(source):
        raise InputError("a URL needs --certificate, --private-key and --server-certificate, or else --insecure")
    if block is not None:
        _browse_block(source, name, block, text, depth, as_json)
        return
    connection = from_options(source, keys) if keys else from_site_file(source, name)
    listing = asyncio.run(_ask(connection, lambda browser: browser.browse(text, depth, limit)))
    if as_json:
        print_json({"variables": [each._asdict() for each in listing.variables], "cut_short": listing.cut_short})
    else:
        _show(listing)


def _browse_block(source: str, name: str | None, block_name: str, text: str, depth: int, as_json: bool) -> None:
    if is_url(source):
        raise InputError("--block needs the site file that describes the block type, not a URL")
    file = locate(Path(source))
    blocks = read_blocks(read_toml(file), file)
    if block_name not in blocks:
        raise InputError(f"{file}: has no [block.{block_name}]; its block types are: {', '.join(blocks) or 'none'}")
    block = blocks[block_name]
    finder = InstanceFinder(block, file)
    connection = from_site_file(source, name or block.connection)
    ids, cut_short = asyncio.run(_ask(connection, lambda browser: browser.variable_ids(text, depth)))
    instances = finder.find(ids, {entry.name for each in blocks.values() for entry in each.entries})
    if as_json:
        print_json({"instances": [each._asdict() for each in instances], "cut_short": cut_short})
        return
    for each in instances:
        print(each.entry(block_name))
    if cut_short:
        print(f"# Not complete: {cut_short}. See --filter and --depth.")
    elif not instances:
        print(f"# No instance of {block_name} was found.")


async def _ask(connection: OpcUaConnection, question: Callable[["OpcUaBrowser"], Awaitable[Answer]]) -> Answer:
    from gateway.links.opcua.browse import OpcUaBrowser

    browser = OpcUaBrowser(connection, {})
    try:
        await browser.connect()
        return await question(browser)
    except LinkError as error:
        raise CommandFailedError(str(error)) from error
    finally:
        await browser.close()


def _show(listing: "Listing") -> None:
    """Plain lines, because a table would fold the ids and spoil them for pasting."""
    rows = [("Node", "Type", "Value", "Writable", "Path")]
    for each in listing.variables:
        value = f"{each.value:.6g}" if isinstance(each.value, float) else repr(each.value)
        rows.append((each.node, each.type, each.problem or value, "yes" if each.writable else "no", each.path))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        line = "  ".join(map(str.ljust, row, widths)).rstrip()
        print("".join(letter if letter.isprintable() else "?" for letter in line))
    if listing.cut_short:
        print(f"Not complete: {listing.cut_short}. See --filter, --depth and --limit.")
    elif not listing.variables:
        print("No variable was found.")
