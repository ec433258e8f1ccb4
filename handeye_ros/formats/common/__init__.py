"""Reading whole files, documents, tables and images, for every format."""
