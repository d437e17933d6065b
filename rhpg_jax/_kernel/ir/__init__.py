"""Write LLVM's intermediate representation (IR): instructions, numbers, memory and control flow."""
