"""Content negotiation: media types, Accept, what each resource offers, and transfer syntaxes."""
