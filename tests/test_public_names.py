"""Every public name explains itself. The examples run as doctests."""

import doctest
import inspect
import pydoc
import re
import typing
from pathlib import Path

import pytest

import daskdeconv
import daskdeconv.xarray
from daskdeconv import Settings, steps
from daskdeconv.keywords import SettingsKeywords

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (daskdeconv, steps, daskdeconv.xarray)
    for name in module.__all__
    if callable(getattr(module, name))
}
WITH_PARAMETERS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing) or ".steps." in name]
WITH_SETTINGS = [name for name in WITH_PARAMETERS if "settings" in inspect.signature(PUBLIC[name]).parameters]


def documented_parameters(thing):
    sections = re.split(r"^(.+)\n-{3,}\n", inspect.cleandoc(thing.__doc__), flags=re.MULTILINE)
    bodies = [body for title, body in zip(sections[1::2], sections[2::2], strict=True) if "Parameters" in title]
    heads = re.findall(r"^\S[^:\n]*", "".join(bodies), flags=re.MULTILINE)
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example_that_runs(name):
    text = inspect.cleandoc(PUBLIC[name].__doc__)
    examples = doctest.DocTestParser().get_examples(text.partition("\nExamples\n--------\n")[2])
    assert examples
    assert not any(example.options.get(doctest.SKIP) for example in examples)


@pytest.mark.parametrize("name", WITH_PARAMETERS)
def test_each_parameter_is_explained(name):
    parameters = inspect.signature(PUBLIC[name]).parameters.values()
    named = {parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD}
    assert named - documented_parameters(PUBLIC[name]) == set()


@pytest.mark.parametrize("name", WITH_SETTINGS)
def test_help_and_editors_show_every_setting(name):
    thing = PUBLIC[name]
    shown = " ".join(pydoc.render_doc(thing, renderer=pydoc.plaintext).replace("|", " ").split())
    for setting, field in Settings.model_fields.items():
        assert setting in inspect.signature(thing).parameters
        assert " ".join(field.description.replace("|", " ").split()) in shown
    function = thing.__init__ if inspect.isclass(thing) else thing
    assert typing.get_args(function.__annotations__["options"]) == (SettingsKeywords,)


def test_the_keywords_are_the_settings():
    assert list(SettingsKeywords.__annotations__) == list(Settings.model_fields)
    assert not SettingsKeywords.__required_keys__
    for name, default in Settings():
        may_be_none = type(None) in typing.get_args(SettingsKeywords.__annotations__[name])
        assert may_be_none == (default is None), name


@pytest.mark.parametrize("name", steps.__all__)
def test_a_step_has_the_same_defaults_in_its_constructor_and_its_fields(name):
    step = getattr(steps, name)
    for parameter in inspect.signature(step.__init__).parameters.values():
        field = step.model_fields.get(parameter.name)
        if field and not field.is_required():
            assert parameter.default == field.default


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert sorted(re.findall(r"^::: (\S+)", page, flags=re.MULTILINE)) == sorted(PUBLIC)
