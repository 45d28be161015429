# Builds one program for each hazard. None of them knows of MEAD.

OUT ?= ../../../target/hazards
CFLAGS ?= -O1 -Wall -Wextra

override CFLAGS += -D_GNU_SOURCE -pthread -fPIC -fexceptions
LIBRARIES := $(OUT)/respell.so $(OUT)/return_address.so
PROGRAMS := $(addprefix $(OUT)/,$(basename $(filter-out link.c respell.c return_address.c,$(wildcard *.c))))

.PHONY: all
.DELETE_ON_ERROR:

all: $(PROGRAMS) $(LIBRARIES) $(OUT)/static_link

$(OUT)/link.o: link.c link.h
	mkdir -p $(OUT)
	$(CC) $(CFLAGS) -c -o $@ $<

$(OUT)/%: %.c $(OUT)/link.o
	$(CC) $(CFLAGS) -o $@ $^

$(OUT)/%.so: %.c $(OUT)/link.o
	$(CC) $(CFLAGS) -shared -o $@ $<

$(OUT)/static_link: peer.c $(OUT)/link.o
	$(CC) $(CFLAGS) -static -o $@ $^

# The constructors of a program's libraries run before that of a preloaded one, and their destructors after.
$(OUT)/early_and_late $(OUT)/fork_with_locks: $(OUT)/%: %.c $(OUT)/link.o
	$(CC) $(CFLAGS) -shared -Wl,-soname,lib$*.so -o $(OUT)/lib$*.so $^
	$(CC) -o $@ $(OUT)/lib$*.so -Wl,-rpath,'$$ORIGIN'
