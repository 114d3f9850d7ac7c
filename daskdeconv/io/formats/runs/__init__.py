"""mzML and mzXML: a run of scans, with their arrays inside the XML."""
