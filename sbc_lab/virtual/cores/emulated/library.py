"""A compiled kernel: an ELF shared object, read once and loaded for each run."""

import io
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

from elftools.dwarf.callframe import FDE
from elftools.elf.elffile import ELFFile

from sbc_lab.errors import LabError
from sbc_lab.virtual.cores.emulated.memory import Memory

_NONE, _ABSOLUTE, _RELATIVE, _JUMP_SLOT = 0, 1, 3, 5  # RISC-V relocations.
_HARD_FLOAT = 4  # In the header's flags: doubles are passed in floating-point registers.


class Library:
    """Addresses in it count from where it is loaded."""

    def __init__(self, data: bytes) -> None:
        self._elf = cast(Any, ELFFile(io.BytesIO(data)))
        self.hard_float = bool(self._elf["e_flags"] & _HARD_FLOAT)
        self._segments = [(s["p_vaddr"], s.data()) for s in self._elf.iter_segments("PT_LOAD")]
        symbols = list(self._elf.get_section_by_name(".dynsym").iter_symbols())
        self.exports = {s.name: s["st_value"] for s in symbols if s["st_shndx"] != "SHN_UNDEF"}
        self._relocations = [
            (r["r_offset"], r["r_info_type"], symbols[r["r_info_sym"]].name, r["r_addend"])
            for section in self._elf.iter_sections("SHT_RELA")
            for r in section.iter_relocations()
        ]

    def load(self, memory: Memory, base: int, resolve: Callable[[str], int]) -> None:
        """Copy it to `base`. `resolve` gives the address of each thing that it imports."""
        for address, data in self._segments:
            memory.write(base + address, data)
        for offset, kind, name, addend in self._relocations:
            if kind == _RELATIVE:
                memory.pack("I", base + offset, base + addend)
            elif kind in (_ABSOLUTE, _JUMP_SLOT):
                target = base + self.exports[name] if name in self.exports else resolve(name)
                memory.pack("I", base + offset, target + addend)
            elif kind != _NONE:
                raise LabError(f"The emulated core cannot load a relocation of type {kind}.")

    @cached_property
    def _functions(self) -> list[Any]:
        entries = self._elf.get_dwarf_info(relocate_dwarf_sections=False).EH_CFI_entries()
        return [entry for entry in entries if isinstance(entry, FDE)]

    def frame_description(self, address: int) -> Any:
        """How to unwind the function that `address` lies in; None outside the kernel's code."""
        for entry in self._functions:
            if 0 <= address - entry["initial_location"] < entry["address_range"]:
                return entry
        return None
