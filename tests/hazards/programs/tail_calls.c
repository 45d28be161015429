// With `return_address.so` behind MEAD: a read or write on another descriptor leaves no frame in between.

#include "link.h"

int main(void) {
    char byte = 0;
    CHECK(read(99, &byte, 1) == true && write(99, &byte, 1) == true);
    CHECK(dup2(STDIN_FILENO, 99) == 99 && read(99, &byte, 1) == true && write(99, &byte, 1) == true);
}
