"""The kernel processor: RV32G under unicorn, with Python functions in place of the firmware."""

import ctypes
import inspect
import mmap
import struct
import sys
from collections.abc import Callable
from typing import Any

from artiq.compiler.transforms.llvm_ir_generator import LLVMIRGenerator
from unicorn import Uc, UcError, riscv_const, unicorn_const  # type: ignore[attr-defined, unused-ignore]

from sbc_lab.virtual.cores.emulated.library import Library
from sbc_lab.virtual.cores.emulated.memory import KernelCrash, Memory

# The memory map, from the bottom up. The stack grows down from its top to a guard page.
_PAGE = 0x1000
FIRMWARE = 0x4400_0000  # One instruction, which returns, for each function that a kernel imports.
NOW = FIRMWARE + _PAGE  # The time cursor.
EXCEPTIONS = NOW + 16
CACHE = NOW + _PAGE
KERNEL = 0x4506_0000
_TOP = 0x5000_0000

# Registers by their DWARF numbers: x0 to x31, then f0 to f31.
RA, SP, A0, A1, FA0 = 1, 2, 10, 11, 42
_REGISTERS = [riscv_const.UC_RISCV_REG_X0 + i for i in range(32)]
_REGISTERS += [riscv_const.UC_RISCV_REG_F0 + i for i in range(32)]
_RETURN = (0x0000_8067).to_bytes(4, "little")
_FPU_ON = 1 << 13  # In mstatus.
_MASK = 0xFFFF_FFFF
# ARTIQ 8's compiler passes a string as a pointer to its start and length; later ones pass both.
_STRINGS_BY_REFERENCE = "byval" in inspect.getsource(LLVMIRGenerator._prepare_ffi_call)


class Cpu:
    """Runs one kernel. Whatever a firmware function raises comes out of `run`."""

    def __init__(self, library: Library) -> None:
        self.hard_float = library.hard_float
        self.memory = Memory(NOW, mmap.mmap(-1, _TOP - NOW))
        self.code_bytes = 0  # Four for each instruction that has run.
        self.block = 0  # Where the instructions that ran last begin.
        self._functions: list[Callable[[], None]] = []
        self._guard = KERNEL + library.exports["_sstack_guard"]
        self._fault: int | None = None
        self._uc: Any = Uc(unicorn_const.UC_ARCH_RISCV, unicorn_const.UC_MODE_RISCV32)
        self._uc.mem_map(FIRMWARE, _PAGE, unicorn_const.UC_PROT_READ | unicorn_const.UC_PROT_EXEC)
        self._uc.mem_write(FIRMWARE, _RETURN * (_PAGE // 4))
        host = ctypes.addressof(ctypes.c_char.from_buffer(self.memory.buffer))
        for start, end in ((NOW, self._guard), (self._guard + _PAGE, _TOP)):
            self._uc.mem_map_ptr(start, end - start, unicorn_const.UC_PROT_ALL, host + start - NOW)
        self._uc.reg_write(riscv_const.UC_RISCV_REG_MSTATUS, _FPU_ON)
        self.set(SP, _TOP - 16)
        self._hooks = [
            self._uc.hook_add(unicorn_const.UC_HOOK_BLOCK, self._enter),
            self._uc.hook_add(unicorn_const.UC_HOOK_MEM_INVALID, self._note_fault),
        ]

    def close(self) -> None:
        """Free the memory now, without waiting for a garbage collection."""
        for hook in self._hooks:
            self._uc.hook_del(hook)
        del self._uc
        self.memory.buffer.close()

    def provide(self, function: Callable[[], None]) -> int:
        """The address at which the kernel can call `function`."""
        self._functions.append(function)
        return FIRMWARE + 4 * (len(self._functions) - 1)

    def get(self, register: int) -> int:
        return int(self._uc.reg_read(_REGISTERS[register]))

    def set(self, register: int, value: int) -> None:
        self._uc.reg_write(_REGISTERS[register], value if register >= 32 else value & _MASK)

    def arguments(self, types: str) -> list[Any]:
        """A call's arguments. The letters are those of `struct`, and s is a kernel's string."""
        values: list[Any] = []
        integer, floating = A0, FA0
        for kind in types:
            if kind == "d" and self.hard_float:
                bits, floating = self.get(floating), floating + 1
            else:
                bits, integer = self.get(integer), integer + 1
                if kind == "s" and _STRINGS_BY_REFERENCE:
                    bits = self.memory.unpack("Q", bits)[0]
                elif kind in "qQds":
                    bits, integer = bits | self.get(integer) << 32, integer + 1
            if kind == "s":
                values.append(self.memory.read(bits & _MASK, bits >> 32).decode(errors="replace"))
            elif kind in "IQ":
                values.append(bits)
            else:
                values += struct.unpack_from(f"<{kind}", bits.to_bytes(8, "little"))
        return values

    def give(self, kind: str, value: Any) -> None:
        """Set what a call returns."""
        bits = int.from_bytes(struct.pack("<d", value), "little") if kind == "d" else int(value)
        if kind == "d" and self.hard_float:
            self.set(FA0, bits)
            return
        self.set(A0, bits)
        if kind in "qd":
            self.set(A1, bits >> 32)

    def _enter(self, uc: Any, address: int, size: int, unused: None) -> None:
        if address >= KERNEL:
            self.code_bytes += size
            self.block = address
        elif 0 <= (index := (address - FIRMWARE) // 4) < len(self._functions):
            self._functions[index]()
        else:
            raise KernelCrash(f"A jump to {address:#010x}, where there is no code")

    def _note_fault(self, uc: Any, access: int, address: int, *unused: Any) -> bool:
        self._fault = address
        return False

    def run(self, address: int) -> None:
        """Run from `address` until a firmware function raises, or the kernel crashes."""
        interruptions: list[BaseException] = []

        # Ctrl-C mostly strikes as a hook is entered, where Python would only print it.
        def interrupted(event: Any) -> None:
            if "ctypes callback" not in str(event.err_msg):
                usual(event)
                return
            interruptions.append(event.exc_value)
            self._uc.emu_stop()

        usual, sys.unraisablehook = sys.unraisablehook, interrupted
        try:
            self._uc.emu_start(address, 0)
        except UcError as error:
            raise KernelCrash(self._cause(error)) from None
        finally:
            sys.unraisablehook = usual
        raise interruptions[0] if interruptions else KernelCrash("A jump to address 0")

    def _cause(self, error: Exception) -> str:
        if self._fault is None:
            return f"The processor has trapped ({error})"
        if not self._guard + _PAGE <= self.get(SP) < _TOP:
            return "Stack overflow, by endless recursion or lists that are too long,"
        return f"Bad memory access at {self._fault:#010x}"
