from tests.report.stores import settings, source, stores, study

__all__ = ["settings", "source", "stores", "study"]
