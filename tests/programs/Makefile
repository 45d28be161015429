# Builds the programs of the system tests. None of them knows of MEAD.

OUT ?= ../../target/programs
EXAMPLES := ../../examples
PYTHON_OMNIIDL := ../../target/venv/bin/omniidl
CXXFLAGS ?= -O0 -Wall -Wextra

override CXXFLAGS += -std=c++17 -pthread -isystem $(OUT) -I$(EXAMPLES)/common
HEADERS := $(wildcard $(EXAMPLES)/common/*.h) bidirectional.h $(OUT)/counter.hh $(OUT)/ft.hh
BARE_SERVERS := $(patsubst %,$(OUT)/%_server,reactor threaded habit libc signal admin spawning paths rights witness)

vpath %.idl $(EXAMPLES)/bank

.PHONY: all
.SECONDARY:
.DELETE_ON_ERROR:

all: $(OUT)/counter_server $(OUT)/counter_client $(BARE_SERVERS) $(OUT)/shifted_clock.so
ifneq ($(wildcard $(PYTHON_OMNIIDL)),)
all: $(OUT)/counter_idl.py
endif

$(OUT)/%.hh $(OUT)/%SK.cc: %.idl
	mkdir -p $(OUT)
	omniidl -bcxx -C$(OUT) $<

$(OUT)/counter_idl.py: counter.idl ft.idl
	mkdir -p $(OUT)
	$(PYTHON_OMNIIDL) -bpython -C$(OUT) $^

$(OUT)/%SK.o: $(OUT)/%SK.cc $(OUT)/ft.hh
	$(CXX) $(CXXFLAGS) -w -c -o $@ $<

$(OUT)/%.o: %.cc $(HEADERS)
	$(CXX) $(CXXFLAGS) -c -o $@ $<

$(OUT)/counter_server $(OUT)/counter_client: %: %.o $(OUT)/counterSK.o $(OUT)/ftSK.o
	$(CXX) $(LDFLAGS) -o $@ $^ -lomniORB4 -lomnithread -pthread

$(BARE_SERVERS): $(OUT)/%: %.cc bare_giop.h
	mkdir -p $(OUT)
	$(CXX) $(CXXFLAGS) -o $@ $<

$(OUT)/shifted_clock.so: shifted_clock.cc
	mkdir -p $(OUT)
	$(CXX) $(CXXFLAGS) -shared -fPIC -o $@ $<
