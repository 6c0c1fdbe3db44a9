import dataclasses
@dataclasses.dataclass(frozen=True)
class Sparse:
    pass
