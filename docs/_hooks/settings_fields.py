"""A griffe extension. Where `help` lists every setting for a line ``**options``, the manual links to `Settings`."""

import re

import griffe

_ENTRY = "**options\n    Any of the fields of [`Settings`][daskdeconv.Settings]."


class SettingsFields(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"^\*\*options$(?!\n )", _ENTRY, obj.docstring.value, flags=re.MULTILINE)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        """Show a field of `Settings` with its description and its default."""
        if not (isinstance(attr.value, griffe.ExprCall) and str(attr.value.function) == "Field"):
            return
        owner = griffe.dynamic_import(attr.parent.path)
        field = owner.model_fields[attr.name]
        attr.value = None if field.is_required() else repr(field.default)
        if field.description:
            attr.docstring = griffe.Docstring(field.description, parent=attr)
