"""Reading catalogues. Units, markers and byte order end here."""
