"""The command that describes a source or a result."""

import json
from typing import Any

import click

from daskdeconv.cli.facts import result_facts, source_facts, store_state
from daskdeconv.cli.flags import Command, one_or_many, reader_flags, sources_argument, storage_flag
from daskdeconv.cli.terminal import say, say_facts, warn


@click.command(cls=Command)
@sources_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, for scripts.")
@storage_flag
@reader_flags
def info(sources: tuple[str, ...], as_json: bool, storage_options: dict[str, Any] | None, **options: Any) -> None:
    """Describe a source or a result, finished or not."""
    from daskdeconv.io.describe import describe_source
    from daskdeconv.io.store.reading import describe_result, is_result

    if len(sources) == 1 and is_result(sources[0], storage_options=storage_options):
        description = describe_result(sources[0], storage_options=storage_options)
        title = description["location"]
        facts = _store_facts(description)
    else:
        description = describe_source(one_or_many(sources), storage_options=storage_options, **options)
        title = description.get("name", "Source")
        facts = source_facts(description)
    if as_json:
        say(json.dumps(description, indent=2))
    else:
        say(title)
        say_facts(facts)
    for assumption in description.get("assumptions", ()):
        warn(assumption)


def _store_facts(store: dict[str, Any]) -> dict[str, str]:
    return {
        "format": "{kind} of daskdeconv {daskdeconv_version}, store format {format_version}".format_map(store),
        "state": store_state(store),
        **result_facts(store),
        "variables": ", ".join(store["variables"]),
    }
