from tests.report.stores import settings, source, stores

__all__ = ["settings", "source", "stores"]
