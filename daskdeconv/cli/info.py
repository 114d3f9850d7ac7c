"""The command that describes a source or a result."""

import json
from typing import Any

import click

from daskdeconv.cli.facts import result_facts, source_facts, store_state, study_facts
from daskdeconv.cli.flags import Command, one_or_many, reader_flags, sources_argument, storage_flag
from daskdeconv.cli.terminal import say, say_facts, warn
from daskdeconv.errors import InputError


@click.command(cls=Command)
@sources_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, for scripts.")
@click.option("--verify", is_flag=True, help="Read every object of a store, and check it against its checksum.")
@storage_flag
@reader_flags
def info(
    sources: tuple[str, ...], as_json: bool, verify: bool, storage_options: dict[str, Any] | None, **options: Any
) -> None:
    """Describe a source, a result or a study, finished or not."""
    from daskdeconv.io.describe import describe_source
    from daskdeconv.io.fs.locations import locate
    from daskdeconv.io.store.reading import describe_result, is_result, verify_store
    from daskdeconv.io.store.study import read_study

    if verify and len(sources) > 1:
        raise InputError("--verify checks one store at a time. Give only one.")
    location = locate(sources[0], storage_options)
    study = read_study(location) if len(sources) == 1 else None
    verified = verify_store(location) if verify and not study else None
    if study:
        from daskdeconv.results.studies import describe_study, verify_study

        verified = verify_study(location, study) if verify else None
        description = describe_study(location, study)
        title = description["location"]
        facts = study_facts(description)
    elif len(sources) == 1 and is_result(sources[0], storage_options=storage_options):
        description = describe_result(sources[0], storage_options=storage_options)
        title = description["location"]
        facts = _store_facts(description)
    else:
        description = describe_source(one_or_many(sources), storage_options=storage_options, **options)
        title = description.get("name", "Source")
        facts = source_facts(description)
    if verified:
        description["verified"] = verified
        how = "match their checksums" if verified["checksums"] else "can be read (store format 1 has no checksums)"
        facts["verified"] = f"all objects {how}"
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
