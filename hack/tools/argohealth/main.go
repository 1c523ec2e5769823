// Argohealth runs a health script on the JSON object on standard input, under Argo CD's interpreter and with no
// standard library. It prints the status, a colon and the message.
//
//	argohealth SCRIPT_TEXT
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"

	lua "github.com/yuin/gopher-lua"
)

func toLua(state *lua.LState, value any) lua.LValue {
	switch value := value.(type) {
	case bool:
		return lua.LBool(value)
	case float64:
		return lua.LNumber(value)
	case string:
		return lua.LString(value)
	case []any:
		list := state.NewTable()
		for _, item := range value {
			list.Append(toLua(state, item))
		}
		return list
	case map[string]any:
		fields := state.NewTable()
		for name, field := range value {
			fields.RawSetString(name, toLua(state, field))
		}
		return fields
	}
	return lua.LNil
}

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: argohealth SCRIPT_TEXT")
	}
	var object any
	if err := json.NewDecoder(os.Stdin).Decode(&object); err != nil {
		log.Fatal(err)
	}
	state := lua.NewState(lua.Options{SkipOpenLibs: true})
	state.SetGlobal("obj", toLua(state, object))
	if err := state.DoString(os.Args[1]); err != nil {
		log.Fatal(err)
	}
	health := state.Get(-1)
	fmt.Printf("%s: %s\n", state.GetField(health, "status"), state.GetField(health, "message"))
}
