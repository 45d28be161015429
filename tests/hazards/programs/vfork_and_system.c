// A child that shares the parent's memory rearranges its descriptors, and the parent's stay as they were.

#include "link.h"

int main(void) {
    struct link link = open_link();
    int ends[2];
    CHECK(pipe(ends) == 0);
    pid_t child = vfork();
    if (child == 0) {
        CHECK(dup2(ends[1], link.fd) == link.fd && write(link.fd, "child", 5) == 5);
        closefrom(3);
        execl("/bin/true", "true", NULL);
        _exit(1);
    }
    await_child(child);
    char text[16];
    CHECK(close(ends[1]) == 0 && read(ends[0], text, sizeof text) == 5);
    exchange(&link, 3);

    CHECK(WEXITSTATUS(system("test $$ -le $(cat /proc/sys/kernel/pid_max) && exit 7")) == 7);
    FILE *output = popen("echo popen", "r");
    CHECK(fgets(text, sizeof text, output) && strcmp(text, "popen\n") == 0 && pclose(output) == 0);
    finish(&link);
}
