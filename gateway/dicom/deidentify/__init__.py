"""The rules of de-identification (PS3.15 Annex E). They know no archive, file or socket."""
