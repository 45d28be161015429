# Builds the example servers and clients. Needs g++, omniidl, libomniorb4-dev and libsqlite3-dev.

OUT ?= ../target/examples
CXXFLAGS ?= -O2 -Wall -Wextra

override CXXFLAGS += -std=c++17 -pthread -isystem $(OUT) -Icommon
override LDLIBS += -lomniORB4 -lomnithread -pthread
HEADERS := $(wildcard common/*.h bank/*.h)

vpath %.idl bank inventory
vpath %.cc bank inventory

.PHONY: all bank inventory
.SECONDARY:
.DELETE_ON_ERROR:

all: bank inventory
bank: $(OUT)/bank_server $(OUT)/bank_client
inventory: $(OUT)/inventory_server $(OUT)/inventory_client

$(OUT)/bank_server $(OUT)/bank_client: $(OUT)/bankSK.o $(OUT)/ftSK.o
$(OUT)/bank_server: $(OUT)/ledger.o
$(OUT)/bank_server.o $(OUT)/bank_client.o $(OUT)/ledger.o: $(OUT)/bank.hh

$(OUT)/inventory_server $(OUT)/inventory_client: $(OUT)/inventorySK.o $(OUT)/ftSK.o
$(OUT)/inventory_server: override LDLIBS += -lsqlite3
$(OUT)/inventory_server.o $(OUT)/inventory_client.o: $(OUT)/inventory.hh

$(OUT)/%.hh $(OUT)/%SK.cc: %.idl bank/ft.idl
	mkdir -p $(OUT)
	omniidl -bcxx -C$(OUT) $<

$(OUT)/%SK.o: $(OUT)/%SK.cc $(OUT)/ft.hh
	$(CXX) $(CXXFLAGS) -w -c -o $@ $<

$(OUT)/%.o: %.cc $(HEADERS) $(OUT)/ft.hh
	$(CXX) $(CXXFLAGS) -c -o $@ $<

$(addprefix $(OUT)/,bank_server bank_client inventory_server inventory_client): %: %.o
	$(CXX) $(LDFLAGS) -o $@ $^ $(LDLIBS)
