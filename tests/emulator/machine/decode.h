// Chooses the function that carries out an instruction.
#pragma once

#include "warp.h"

// Sets the handler and the flow of an instruction whose operands are in place. It returns false if
// the emulator does not know the opcode, or one of its modifiers.
bool decode(const char* opcode, Instruction& instruction);
