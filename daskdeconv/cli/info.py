"""The command that describes a source or a result."""

import json
from typing import Any

import click

from daskdeconv.cli.facts import result_facts, source_facts, store_state, study_facts
from daskdeconv.cli.flags import Command, one_or_many, reader_flags, sources_argument, storage_flag
from daskdeconv.cli.terminal import say, say_facts, warn
from daskdeconv.errors import InputError
from daskdeconv.results.wording import by_section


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
    if verify and len(sources) > 1:
        raise InputError("--verify checks one store at a time. Give only one.")
    verified = _verified(sources[0], storage_options) if verify else None
    description, title, facts = _described(sources, storage_options, options)
    if verified:
        description["verified"] = verified
        how = "match their checksums" if verified["checksums"] else "can be read (store format 1 has no checksums)"
        facts["verified"] = f"all objects {how}"
    if as_json:
        say(json.dumps(description, indent=2))
    else:
        say(title)
        say_facts(facts)
    for warning in _warnings(description):
        warn(warning)


def _verified(store: str, storage_options: dict[str, Any] | None) -> dict[str, Any]:
    from daskdeconv.io.fs.locations import locate
    from daskdeconv.io.store.reading import verify_store
    from daskdeconv.io.store.study import read_study
    from daskdeconv.results.studies import verify_study

    location = locate(store, storage_options)
    study = read_study(location)
    return verify_study(location, study) if study else verify_store(location)


def _described(
    sources: tuple[str, ...], storage_options: dict[str, Any] | None, options: dict[str, Any]
) -> tuple[dict[str, Any], str, dict[str, str]]:
    """The description for scripts, and its title and facts for people."""
    from daskdeconv.io.describe import describe_source
    from daskdeconv.io.fs.locations import locate
    from daskdeconv.io.store.reading import describe_result, is_result
    from daskdeconv.io.store.study import read_study

    location = locate(sources[0], storage_options)
    if len(sources) == 1 and is_result(location):
        description = describe_result(location)
        return description, description["location"], _store_facts(description)
    if len(sources) == 1 and (study := read_study(location)):
        from daskdeconv.results.studies import describe_study

        description = describe_study(location, study)
        return description, description["location"], study_facts(description)
    description = describe_source(one_or_many(sources), storage_options=storage_options, **options)
    return description, description.get("name", "Source"), source_facts(description)


def _warnings(description: dict[str, Any]) -> list[str]:
    found = [*description.get("assumptions", ()), *description.get("warnings", ())]
    if description["kind"] != "study":
        return found
    sections = description["sections"]
    return by_section({each["section"]: each["result"]["warnings"] if each["result"] else [] for each in sections})


def _store_facts(store: dict[str, Any]) -> dict[str, str]:
    return {
        "format": "{kind} of daskdeconv {daskdeconv_version}, store format {format_version}".format_map(store),
        "state": store_state(store),
        **result_facts(store),
        "variables": ", ".join(store["variables"]),
        **({"notes": "\n".join(store["notes"])} if store["notes"] else {}),
    }
