"""What imzML, mzML and mzXML share: XML, the vocabulary of the PSI, kinds of scan and packed arrays."""
