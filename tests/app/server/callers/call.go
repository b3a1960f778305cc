// Posts each body in turn with the standard client, gzipped and in chunks, and prints the answers.
package main

import (
	"compress/gzip"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
)

func main() {
	for _, body := range os.Args[2:] {
		reader, writer := io.Pipe()
		go func(body string) {
			packer := gzip.NewWriter(writer)
			io.WriteString(packer, body)
			writer.CloseWithError(packer.Close())
		}(body)
		request, _ := http.NewRequest("POST", os.Args[1], reader)
		request.Header.Set("Content-Encoding", "gzip")
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			log.Fatal(err)
		}
		io.Copy(os.Stdout, response.Body)
		response.Body.Close()
		fmt.Println()
	}
}
