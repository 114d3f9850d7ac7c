from tests.report.browsing import browser, opened
from tests.report.stores import settings, source, stores, study

__all__ = ["browser", "opened", "settings", "source", "stores", "study"]
