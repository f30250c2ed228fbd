"""The version id, time and metadata of each put, none of which may ever change."""


class Identities:
    def __init__(self):
        self._data = []
        self._known = {}
        """For each put's number, its version and its time, as first seen."""

    def metadata_for(self, data):
        """Metadata by which a put of `data` can be told from every other."""
        self._data.append(data)
        return {"put": str(len(self._data) - 1)}

    def check(self, metadata, version, modified):
        """Call this for each sighting of a version. Returns the bytes that were put."""
        assert list(metadata) == ["put"], f"Version {version} has the metadata {metadata}."
        number, seen = int(metadata["put"]), (version, modified)
        known = self._known.setdefault(number, seen)
        assert seen == known, f"The version and time of a put have changed from {known} to {seen}."
        return self._data[number]
